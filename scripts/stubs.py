"""Generates the gRPC stubs from proto/, or with --check says whether they are current."""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
TARGET = ROOT / "coopcache" / "generated"
SIBLING_IMPORT = re.compile(r"^import (\w+_pb2)\b", re.MULTILINE)


def generate() -> dict[str, str]:
    plugins = Path(sys.executable).parent
    with tempfile.TemporaryDirectory() as scratch:
        command = [sys.executable, "-m", "grpc_tools.protoc", f"--proto_path={ROOT / 'proto'}"]
        command += [f"--plugin={plugins / f'protoc-gen-{name}'}" for name in ("mypy", "mypy_grpc")]
        command += [f"--{kind}_out={scratch}" for kind in ("python", "grpc_python")]
        command += [f"--{kind}_out=quiet:{scratch}" for kind in ("mypy", "mypy_grpc")]
        subprocess.run([*command, *sorted(ROOT.glob("proto/*.proto"))], check=True)
        # protoc writes top-level imports, which do not work from inside a package.
        return {
            path.name: SIBLING_IMPORT.sub(r"from coopcache.generated import \1", path.read_text())
            for path in Path(scratch).iterdir()
        }


def main() -> None:
    wanted = generate()
    present = {path.name: path.read_text() for path in TARGET.glob("*_pb2*")}
    stale = sorted(name for name in wanted | present if wanted.get(name) != present.get(name))
    if stale and "--check" in sys.argv:
        sys.exit(f"out of date, run `make stubs`: {', '.join(stale)}")
    for name in stale:
        if name in wanted:
            (TARGET / name).write_text(wanted[name])
        else:
            (TARGET / name).unlink()


if __name__ == "__main__":
    main()
