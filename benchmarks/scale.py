"""Speed, memory and growth: python -m benchmarks.scale [speed] [memory] [growth] [--device D]"""

import argparse

import torch

import torchsr
from benchmarks.scale_growth import print_growth
from benchmarks.scale_memory import print_memory
from benchmarks.scale_speed import print_speed

TABLES = ("speed", "memory", "growth")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=TABLES, metavar="TABLE", help=f"any of {', '.join(TABLES)}")
    parser.add_argument("--device", type=torch.device, default="cpu", help="where torchsr and plain PyTorch run")
    parser.add_argument("--method", default="auto", help="of the memory and growth tables")
    parser.add_argument("--shrink", type=int, default=1, help="divides the sizes in those two, for a quick trial")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.tables if name not in TABLES]:
        parser.error(f"there is no table {unknown[0]!r}: choose from {', '.join(TABLES)}")
    if arguments.shrink < 1:
        parser.error("--shrink must be at least 1")

    device = arguments.device
    print(f"torchsr {torchsr.__version__}, torch {torch.__version__}, {device}, threads: {torch.get_num_threads()}\n")
    if "speed" in arguments.tables:
        print_speed(device)
    if "memory" in arguments.tables:
        print_memory(device, arguments.method, arguments.shrink)
    if "growth" in arguments.tables:
        print_growth(device, arguments.method, arguments.shrink)


if __name__ == "__main__":
    main()
