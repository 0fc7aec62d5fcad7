"""What all figures share."""

from matplotlib.figure import Figure

from .._files import StrPath, replacing


def save_figure(figure: Figure, path: StrPath) -> None:
    with replacing(path) as temporary:
        figure.savefig(temporary, format="png", dpi=110)


def plain_text(text: str) -> str:
    """Users' names are not mathematics to typeset."""
    return text.replace("$", r"\$")


def fan(corners: int) -> list[tuple[int, int, int]]:
    """The triangles from the centre of a plane cell of second order to each pair of its neighbouring nodes."""
    ring = [node for side in range(corners) for node in (side, side + corners)]
    return [(a, b, 2 * corners) for a, b in zip(ring, ring[1:] + ring[:1], strict=True)]
