"""Real video, made and decoded by ffmpeg."""

import subprocess
from contextlib import contextmanager

import imageio_ffmpeg

SECONDS, FRAMES_A_SECOND = 8, 25


def _command(*arguments):
    return [imageio_ffmpeg.get_ffmpeg_exe(), "-v", "error", "-xerror", "-nostdin", *arguments]


def ffmpeg(*arguments):
    command = _command(*arguments)
    # With no environment, ffmpeg cannot send loopback URLs to the user's proxy.
    result = subprocess.run(command, capture_output=True, text=True, env={}, timeout=120)
    assert (result.returncode, result.stderr) == (0, "")
    return result.stdout


def make_video(folder):
    """Writes film.mp4, with its index at the end, and the same frames as hls/index.m3u8."""
    (folder / "hls").mkdir(parents=True)
    film = folder / "film.mp4"
    source = f"testsrc2=size=320x180:rate={FRAMES_A_SECOND}:duration={SECONDS}"
    coding = f"-c:v libx264 -preset ultrafast -qp 5 -g {FRAMES_A_SECOND} -pix_fmt yuv420p".split()
    ffmpeg("-f", "lavfi", "-i", source, *coding, film)
    segments = ("-hls_time", "2", "-hls_playlist_type", "vod")
    ffmpeg("-i", film, "-c", "copy", *segments, folder / "hls/index.m3u8")


@contextmanager
def packager(folder, seconds, live):
    """Writes one set of 1 s segments, named by both master.m3u8 and index.mpd."""
    folder.mkdir(parents=True)
    source = f"testsrc2=size=320x180:rate={FRAMES_A_SECOND}:duration={seconds}"
    coding = f"-c:v libx264 -preset ultrafast -b:v 300k -g {FRAMES_A_SECOND} -pix_fmt yuv420p"
    packing = "-f dash -seg_duration 1 -hls_playlist 1" + " -window_size 8" * live
    arguments = ["-re"] * live + ["-f", "lavfi", "-i", source, *coding.split(), *packing.split()]
    with subprocess.Popen(_command(*arguments, folder / "index.mpd"), env={}) as process:
        try:
            yield process
        finally:
            process.kill()


def frames(source):
    """The checksum of each decoded frame of a file or a URL."""
    lines = ffmpeg("-i", source, "-f", "framemd5", "-").splitlines()
    return [line.rpartition(" ")[2] for line in lines if not line.startswith("#")]
