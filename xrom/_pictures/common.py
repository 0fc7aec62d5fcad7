"""What all figures share."""

from matplotlib.figure import Figure

from .._files import StrPath, replacing


def save_figure(figure: Figure, path: StrPath) -> None:
    with replacing(path) as temporary:
        figure.savefig(temporary, format="png", dpi=110)


def plain_text(text: str) -> str:
    """Users' names are not mathematics to typeset."""
    return text.replace("$", r"\$")
