"""`qoslab report`."""

import argparse
from pathlib import Path

from qosd.cli.output import Commands, add_command, note, print_json

_LINK_LABELS = ("use", "rate", "cost", "delay")


def register(commands: Commands) -> None:
    summary = "draw the report and figures of stored results again, or write their claims into a page"
    example = "qoslab report results --link-labels use,rate\n"
    example += "qoslab report results/xue results/son --update docs/papers.md"
    parser = add_command(commands, "report", _report, summary, example)
    parser.add_argument("folders", nargs="+", type=Path, metavar="DIR", help="of a run, a sweep or a study")
    add = parser.add_mutually_exclusive_group().add_argument
    meaning = f"what a run's maps write on the links, of {', '.join(_LINK_LABELS)}; by default, use"
    add("--link-labels", type=_link_labels, default=["use"], metavar="A,B,...", help=meaning)
    meaning = "instead of drawing, rewrite each study's section in this Markdown file"
    add("--update", type=Path, metavar="PAGE", help=meaning)


def _link_labels(text: str) -> list[str]:
    labels = list(dict.fromkeys(text.split(",")))
    if not set(labels) <= set(_LINK_LABELS):
        raise argparse.ArgumentTypeError(f"give some of {','.join(_LINK_LABELS)}")
    return labels


def _report(arguments: argparse.Namespace) -> int:
    from emulation.papers.stored import redraw, update_page

    if arguments.update:
        update_page(arguments.update, arguments.folders)
        written = [arguments.update]
    else:
        written = [redraw(folder, arguments.link_labels) for folder in arguments.folders]
    if arguments.json:
        print_json({"written": list(map(str, written))})
    else:
        for path in written:
            note(f"wrote {path}")
    return 0
