"""Both pattern flags, against git itself."""

import os
import random
import shutil
import subprocess

import pytest

from sncpeer.errors import UsageError
from sncpeer.storage.read.patterns import Patterns
from sncpeer.storage.write.selection import Selection
from tests.storage.helpers import make, seed

FILES = dict.fromkeys(["a", "b.json", "keep.txt", "7", "a b", "[x]", "é", "-", "#", "]"], b"x")
TREE = FILES | {"logs": FILES | {"logs": FILES}, "ab": {"x": {"logs": FILES, "y": b"x"}}}
WORDS = r"""* ** *** ? ?? a a* *a ?** **b logs ab x y *.json keep.txt l*s é
    [a-c] [!a] [^a-z]* [[:digit:]] []] [a-] [z-a] [\]a] \[x] \# a[/]x \a"""
NAMES = [*WORDS.split(), "a b", r"a\ b", "a  "]
KNOWN = [["*", "!*/", "!*.json"], ["logs/**", "!logs/keep.txt"], ["logs/", "!logs/keep.txt"]]


def generated(rng):
    def pattern():
        body = "/".join(rng.choices(NAMES, k=rng.choice([1, 1, 2, 3])))
        return (
            rng.choice(["", "", "!"]) + rng.choice(["", "", "/"]) + body + rng.choice(["", "", "/"])
        )

    return [pattern() for _ in range(rng.randint(1, 4))]


def files(tree):
    return {tree.path(entry) for entry in range(len(tree)) if tree.is_file(entry)}


@pytest.mark.skipif(not shutil.which("git"), reason="git is not installed")
def test_exclude_leaves_out_what_git_ignores_and_only_takes_just_that(tmp_path, monkeypatch):
    monkeypatch.setattr(Patterns, "check_used", lambda *_: None)
    folder, rng = make(tmp_path / "tree", TREE), random.Random(0)
    git = ["git", "--git-dir", tmp_path / "git", "--work-tree", folder]
    subprocess.run([*git, "init", "-q"], check=True)
    whole, sizes = seed(folder).manifest, set()
    for globs in KNOWN + [generated(rng) for _ in range(int(os.environ.get("PATTERNS", 300)))]:
        (tmp_path / "ignore").write_text("\n".join(globs) + "\n")
        listing = [*git, "ls-files", "-zo", "--exclude-from", tmp_path / "ignore"]
        kept = set(subprocess.check_output(listing, cwd=folder).split(b"\0")[:-1])
        assert files(seed(folder, exclude=globs).manifest.tree) == kept, globs
        if ignored := files(whole.tree) - kept:
            assert files(Selection(whole, globs).tree) == ignored, globs
        sizes.add(len(kept))
    assert len(sizes) > 15


@pytest.mark.parametrize("glob", ["", "/", "!", "# note", "[a", "a\\", "[[:word:]]"])
def test_what_git_would_pass_over_in_silence_is_an_error(glob):
    with pytest.raises(UsageError, match="is not a pattern"):
        Patterns("--only", [glob])
