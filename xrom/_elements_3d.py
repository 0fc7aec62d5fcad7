"""3-D elements, by their corners: their faces, and where each format puts their further nodes."""

TETRAHEDRON = 4
PYRAMID = 5
PRISM = 6
HEXAHEDRON = 8

Spans = tuple[tuple[int, ...], ...]


def _spans(text: str) -> Spans:
    return tuple(tuple(map(int, word)) for word in text.split())


FACES = {
    TETRAHEDRON: _spans("021 013 032 123"),
    PYRAMID: _spans("0321 014 124 234 304"),
    PRISM: _spans("021 345 0143 1254 2035"),
    HEXAHEDRON: _spans("0321 4567 0154 1265 2376 3047"),
}

# The corners that each further node of a complete second-order element lies between.
GMSH = {
    TETRAHEDRON: _spans("01 12 20 30 32 31"),
    PYRAMID: _spans("01 03 04 12 14 23 24 34 0321"),
    PRISM: _spans("01 02 03 12 14 25 34 35 45 0143 0352 1254"),
    HEXAHEDRON: _spans("01 03 04 12 15 23 26 37 45 47 56 67 0321 0154 0473 1265 2376 4567 01234567"),
}
VTK = {
    TETRAHEDRON: _spans("01 12 20 03 13 23"),
    PYRAMID: _spans("01 12 23 30 04 14 24 34 0123"),
    PRISM: _spans("01 12 20 34 45 53 03 14 25 0143 1254 2035"),
    HEXAHEDRON: _spans("01 12 23 30 45 56 67 74 04 15 26 37 0473 1265 0154 3762 0321 4567 01234567"),
}
EDGES_AS_IN_VTK = {corners: tuple(span for span in spans if len(span) == 2) for corners, spans in VTK.items()}
MED = VTK | {HEXAHEDRON: EDGES_AS_IN_VTK[HEXAHEDRON] + _spans("0321 0154 1265 2376 3047 4567 01234567")}
