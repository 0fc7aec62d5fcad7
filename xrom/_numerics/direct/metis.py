"""A program that partitions one graph with METIS. `dissection.by_graph` runs it, and nothing imports it.

METIS reports its own errors by raising SIGTERM, and takes over that signal while it runs. A real SIGTERM would then be
lost, or crash the process. So it runs in a process of its own.

Standard input has 64-bit integers: the numbers of parts and of vertices, then the row starts and the columns of the
adjacency matrix. Standard output gets each vertex's part in the same form.
"""

import sys
from array import array


def main() -> None:
    """Read a graph from standard input, and write its partition by METIS to standard output."""
    import pymetis

    numbers = array("q", sys.stdin.buffer.read()).tolist()
    parts, vertices = numbers[:2]
    adjacency = pymetis.CSRAdjacency(numbers[2 : vertices + 3], numbers[vertices + 3 :])
    options = pymetis.Options(seed=1, ufactor=200, ncuts=4)  # Halves may differ by a fifth, for a cleaner cut.
    partition = pymetis.part_graph(parts, adjacency, recursive=True, options=options)
    sys.stdout.buffer.write(array("q", partition[1]).tobytes())


if __name__ == "__main__":
    main()
