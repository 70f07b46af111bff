"""Narrows studies to what a command's options ask for, lists them, and quotes those options."""

import argparse
from collections.abc import Sequence

from jcopt.studies.pages import quoted_selection
from jcopt.studies.study import Study


def narrow(studies: Sequence[Study], options: argparse.Namespace, labels: Sequence[str] = ()) -> list[Study]:
    names = split_names(options.problems)
    studies = [study.narrowed(names, labels, options.runs, options.quick) for study in studies]
    studies = [study for study in studies if study.cases and study.variants]
    for name in names:
        if not any(case.is_named(name) for study in studies for case in study.cases):
            raise ValueError(f"the problem {name!r} is in none of these tables; --list shows their problems")
    return studies


def split_names(words: Sequence[str]) -> list[str]:
    """Names may be separated by commas as well as spaces."""
    return [name.strip() for word in words for name in word.strip(",").split(",")]


def list_studies(studies: Sequence[Study]) -> None:
    for study in studies:
        print(f"{study.name}: {study.title}")
        print(f"    {study.runs} runs of {', '.join(study.variants)}")
        print(f"    on {' '.join(dict.fromkeys(case.name for case in study.cases))}")


def quoted_options(options: argparse.Namespace, *flags: str) -> list[str]:
    words = quoted_selection(options.runs, options.problems)
    return words + [f"--{flag.replace('_', '-')}" for flag in (*flags, "quick", "plots") if getattr(options, flag)]
