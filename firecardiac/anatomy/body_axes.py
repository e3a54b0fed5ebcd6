"""How a scanner's axes lie in the body, and how a usual heart lies among them.

The body's own axes are LPS: x to the left, y to the back, and z to the head.
"""

import numpy as np

# From base to apex, and from the long axis to the septum, as in the four-chamber mesh of KIT-IBT.
TO_APEX = (0.57, -0.58, -0.58)
TO_SEPTUM = (-0.77, -0.62, -0.15)
# Left and right, posterior and anterior, superior and inferior.
_OPPOSITES = (("l", "r"), ("p", "a"), ("s", "i"))


def into_body(code: str) -> np.ndarray:
    """The matrix from a scanner's coordinates to LPS. The code's letters say where its x, y and z point."""
    matrix = np.array(
        [[(letter == one) - (letter == other) for letter in code.lower()] for one, other in _OPPOSITES]
    )
    if matrix.shape != (3, 3) or not (np.abs(matrix).sum(axis=1) == 1).all():
        raise ValueError(
            f"'{code}' names no axes. Give one letter each of l or r, p or a, and s or i, as in lps"
        )
    return matrix.astype(float)


def departures(code: str, to_apex: np.ndarray, to_septum: np.ndarray | None) -> float:
    """In degrees, the greater of the angles by which two directions of a mesh differ from a usual heart's."""
    pairs = [(to_apex, TO_APEX), *([] if to_septum is None else [(to_septum, TO_SEPTUM)])]
    cosines = [into_body(code) @ own @ usual / np.linalg.norm(usual) for own, usual in pairs]
    return float(np.degrees(np.arccos(np.clip(min(cosines), -1, 1))))


def in_words(code: str, direction: np.ndarray) -> str:
    """Such as "left, forwards and down"."""
    words = (("left", "right"), ("backwards", "forwards"), ("up", "down"))
    *first, last = [
        pair[int(part < 0)] for pair, part in zip(words, into_body(code) @ direction) if abs(part) > 0.25
    ]
    return f"{', '.join(first)} and {last}" if first else last
