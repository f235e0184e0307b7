"""The Python of every released manual still runs. The pages come from the git history."""

import re
import shlex
import subprocess
import sys

import pytest

from tests.support.checkout import ROOT

RELEASES = ("a91438c", "9dec996", "a52367a")


def git(*arguments):
    return subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True, encoding="utf-8")


def code_blocks(release, page):
    return re.findall(r"^```(\w*)\n(.*?)^```", git("show", f"{release}:{page}").stdout, re.M | re.S)


def pages_with_python(release):
    pages = git("ls-tree", "--name-only", release, "README.md", "docs/").stdout.split()
    texts = {page: code_blocks(release, page) for page in pages if page.endswith(".md")}
    return [blocks for blocks in texts.values() if any(kind == "python" for kind, _ in blocks)]


@pytest.mark.slow
@pytest.mark.parametrize("release", RELEASES)
def test_the_python_of_a_released_manual_runs(release, tmp_path):
    if not (ROOT / ".git").exists() or git("cat-file", "-e", release).returncode:
        pytest.skip("this copy lacks the git history of the releases")
    pages = pages_with_python(release)
    assert len(pages) >= 3
    # The recipes register families and queries, so they get a process of their own.
    program = ["import os", "from sadmm_flwr.cli.main import main"]
    for number, blocks in enumerate(pages):
        (folder := tmp_path / str(number)).mkdir()
        program += [f"os.chdir({str(folder)!r})", "names = {}"]
        last = max(index for index, (kind, _) in enumerate(blocks) if kind == "python")
        for kind, code in blocks[: last + 1]:
            if kind == "python":
                program.append(f"exec({code!r}, names)")
            elif kind == "sh":  # A later block may read what these commands write.
                for line in re.findall(r"^sadmm ((?:fit|predict) .*)", code, re.M):
                    program.append(f"assert main({shlex.split(line, comments=True)!r}) == 0")
    subprocess.run([sys.executable, "-c", "\n".join(program)], cwd=ROOT, check=True)
