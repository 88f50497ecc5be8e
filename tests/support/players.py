"""hls.js and dash.js, fetched through npm when a test needs them, and a page for each."""

import shutil
import subprocess
import tarfile

import pytest

_PACKAGES = {
    "hls": ("hls.js@1.7.5", "package/dist/hls.min.js"),
    "dash": ("dashjs@5.3.0", "package/dist/modern/umd/dash.all.min.js"),
}
_PAGE = """<!doctype html>
<link rel="icon" href="data:,"><video muted autoplay></video><script src="%s.js"></script>
<script>
const video = document.querySelector("video"), failures = [];
const frames = () => video.getVideoPlaybackQuality().totalVideoFrames;
function play(url) { %s }
</script>
"""
_PLAY = {
    "hls": """
        const player = new Hls();
        player.on(Hls.Events.ERROR, (_, e) => e.fatal && failures.push(e.response?.code));
        player.loadSource(url);
        player.attachMedia(video);
    """,
    "dash": """
        const player = dashjs.MediaPlayer().create();
        player.on("error", e => failures.push(e.error.data?.response?.status));
        player.initialize(video, null, true);
        player.clearDefaultUTCTimingSources();  // Or it would ask a public server the time.
        player.attachSource(url);
    """,
}


def write_players(folder):
    """Writes hls.html and dash.html, which have `play(url)`, `frames()` and `failures`."""
    if not shutil.which("npm"):
        pytest.skip("needs npm on PATH")
    for name, (package, script) in _PACKAGES.items():
        command = ["npm", "pack", "--ignore-scripts", "--prefer-offline", package]
        packed = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=120)
        if packed.returncode:
            pytest.skip(f"npm could not fetch {package}: {packed.stderr.strip()[-200:]}")
        with tarfile.open(folder / packed.stdout.split()[-1]) as archive:
            (folder / f"{name}.js").write_bytes(archive.extractfile(script).read())
        (folder / f"{name}.html").write_text(_PAGE % (name, _PLAY[name]))
