#!/usr/bin/env python3
"""Fetches the public sources of the training corpus, each at the commit that sources.toml names.

Nothing that is fetched is run. The files are full of attacks on language models: treat them as data.
"""

import argparse
import subprocess
import sys
import tomllib
from pathlib import Path


def git(folder: Path, *args: str) -> str:
    done = subprocess.run(["git", "-C", str(folder), *args], check=True, capture_output=True, text=True)
    return done.stdout.strip()


def fetch(url: str, commit: str, folder: Path) -> None:
    """A commit's name is a hash of its files, so git itself checks what it receives."""
    folder.mkdir(parents=True, exist_ok=True)
    git(folder, "init", "--quiet")
    try:
        git(folder, "cat-file", "-e", commit)
    except subprocess.CalledProcessError:
        git(folder, "fetch", "--quiet", "--depth=1", url, commit)
    git(folder, "checkout", "--quiet", "--detach", commit)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path, help="gets a folder for each repository and commit")
    parser.add_argument("names", nargs="*", help="the sources to fetch; all by default")
    parser.add_argument("--sources", type=Path, default=Path(__file__).with_name("sources.toml"))
    parser.add_argument("--host", default="https://github.com", help="or a mirror's URL")
    args = parser.parse_intermixed_args()
    sources = tomllib.loads(args.sources.read_text(encoding="utf-8"))
    if unknown := sorted(set(args.names) - sources.keys()):
        parser.error(f"unknown sources: {', '.join(unknown)}")
    failures = 0
    for name in args.names or sources:
        repository, commit = sources[name]["repository"], sources[name]["commit"]
        folder = args.output / f"{repository}@{commit[:12]}"
        try:
            fetch(f"{args.host}/{repository}", commit, folder)
            print(f"{name}: {folder}")
        except subprocess.CalledProcessError as error:
            failures += 1
            print(f"{name}: cannot fetch {repository} at {commit}: {error.stderr.strip()}", file=sys.stderr)
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
