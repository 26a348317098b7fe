"""The Flex Template's program. Dataflow passes each parameter as --name=value, among Beam's own options."""

import argparse
import sys

from slipmend.pipelines.cli import main


def command_line(words: list[str]) -> list[str]:
    parser = argparse.ArgumentParser(allow_abbrev=False)
    parser.add_argument("--job", required=True)
    parser.add_argument("--imu", choices=("true", "false"), default="true")
    own, others = parser.parse_known_args(words)
    return ["run", own.job, *(["--no-imu"] if own.imu == "false" else []), *others]


if __name__ == "__main__":
    sys.exit(main(command_line(sys.argv[1:])))
