"""Real video, made and decoded by ffmpeg."""

import subprocess

import imageio_ffmpeg

SECONDS, FRAMES_A_SECOND = 8, 25


def ffmpeg(*arguments):
    command = [imageio_ffmpeg.get_ffmpeg_exe(), "-v", "error", "-xerror", "-nostdin", *arguments]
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


def frames(source):
    """The checksum of each decoded frame of a file or a URL."""
    lines = ffmpeg("-i", source, "-f", "framemd5", "-").splitlines()
    return [line.rpartition(" ")[2] for line in lines if not line.startswith("#")]
