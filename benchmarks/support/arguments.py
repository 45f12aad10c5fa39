"""The command line of a benchmark whose only arguments are the sections to run."""

import argparse


def chosen_sections(names, description):
    """Those of `names` that the command line gives, or all of them."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(names)}; by default all")
    chosen = parser.parse_args().sections
    if unknown := [name for name in chosen if name not in names]:
        parser.error(f"there is no section {unknown[0]!r}; choose from {', '.join(names)}")
    return chosen or list(names)


def take_no_arguments(description):
    """So that --help or a mistyped argument doesn't start a long run."""
    argparse.ArgumentParser(description=description).parse_args()
