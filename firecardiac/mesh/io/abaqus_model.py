"""The nodes, elements, sets and surfaces that an Abaqus file defines, with each instance of a part placed.

Labels and names belong to a scope, which is an instance or the assembly. The assembly's scope is named "".
"""

import re
from collections import defaultdict

import numpy as np

from firecardiac.errors import InputError
from firecardiac.mesh.io.abaqus_syntax import UNMOVED, Card, cartesian, instance_placement, local_system
from firecardiac.mesh.io.parsing import TRUNCATED
from firecardiac.mesh.io.raw import integers

# A scope and a name in it.
Key = tuple[str, str]

# Each scope's labels are offset by a multiple of this, which makes them unique. Abaqus allows nine digits.
SCOPE_STEP = 10**12
_SOLIDS = {
    4: "tetra",
    10: "tetra",
    5: "pyramid",
    6: "wedge",
    15: "wedge",
    8: "hexahedron",
    20: "hexahedron",
    27: "hexahedron",
}
_PLANAR = {3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"}
_FAMILIES = (
    (r"(?:(?:[DAE]|DC)?C3D|Q3D|SC|CSS)(\d+)", _SOLIDS),
    (r"(?:CPS|CPEG?|CAX|DC2D|R3D|S?F?M3D|STRI|DS|S)(\d)", _PLANAR),
    (r"T[23]D(\d)", {2: "line", 3: "line"}),
    (r"B[23](1)", {1: "line"}),
)
_NOT_TISSUE = r"MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN[23]D|DCOUP|JOINT|GAP|RB?[23]D2|B[23][23]|F[23]D"
_GENERATORS = ("ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy")


def _element_kind(name: str) -> tuple[str, int]:
    """Return the shape and the number of nodes of an element type, such as C3D10."""
    for pattern, shapes in _FAMILIES:
        found = re.match(pattern, name)
        if found and int(found[1]) in shapes:
            # A beam's digit is its order, so B31 has two nodes.
            return shapes[int(found[1])], max(int(found[1]), 2)
    raise InputError(f"has elements of type {name}. Use solid (C3D), plane or shell elements.")


def _all_of(parts: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.empty(0, dtype=int), *parts])


class Model:
    """The nodes, elements, sets and surfaces that a list of Abaqus cards defines.

    Attributes:
        labels: The node labels of each *NODE card.
        points: The node coordinates of each *NODE card.
        elements: For each *ELEMENT card, the shape and rows of an element's label and its nodes' labels.
        sets: The labels in each "elset" and "nset", as lists of arrays.
        surfaces: For each surface, pairs of a face name (such as S1, or "" for all faces) and element labels.
        hidden: The sets that are marked as internal.
        generators: The unsupported keywords in the file that generate or move nodes or elements by a rule.
        notes: Messages about what was ignored.
    """

    def __init__(self, cards: list[Card]) -> None:
        self.labels: list[np.ndarray] = []
        self.points: list[np.ndarray] = []
        self.elements: list[tuple[str, np.ndarray]] = []
        self.sets: dict[str, dict[Key, list[np.ndarray]]] = {"elset": {}, "nset": {}}
        self.surfaces: dict[Key, list[tuple[str, np.ndarray]]] = {}
        self.hidden: set[Key] = set()
        self.generators: list[str] = []
        self.notes: list[str] = []
        self._offsets = {"": 0}
        self._filled: set[tuple[str, str]] = set()  # (scope, "nset" or "elset") if it has nodes or elements
        self._enter("")
        self._assemble(cards)

    def _assemble(self, cards: list[Card]) -> None:
        """Read a part's cards once for each of its instances, or in place if the file has no instances."""
        has_instances = any(card.keyword == "instance" for card in cards)
        parts: dict[str, list[Card]] = {}
        part: list[Card] | None = None
        for card in cards:
            if card.keyword == "part" and has_instances:
                part = parts.setdefault(card.options.get("name", "").upper(), [])
            elif card.keyword in ("part", "instance"):
                part = None
                self._begin_instance(card, parts)
            elif card.keyword in ("endpart", "endinstance", "assembly"):
                part = None
                self._enter("")
            elif part is not None:
                part.append(card)
            else:
                self._take(card)

    def _enter(self, scope: str) -> None:
        self._scope = scope
        self._system = UNMOVED
        self._placement = UNMOVED

    def _begin_instance(self, card: Card, parts: dict[str, list[Card]]) -> None:
        name = card.options.get("name", f"part-{len(self._offsets)}").upper()
        if name in self._offsets:
            raise InputError(f"has two parts or instances named {name[:40]}. Rename one.")
        self._offsets[name] = len(self._offsets) * SCOPE_STEP
        self._enter(name)
        if card.keyword == "part":
            return
        part = card.options.get("part", "").upper()
        if part not in parts:
            raise InputError(f"the instance {name[:40]} is of a part that it lacks. Export the whole model.")
        self._placement = instance_placement(card)
        for own in parts[part]:
            self._take(own)

    def _take(self, card: Card) -> None:
        """Record one card. Those that do not describe the mesh are ignored."""
        if card.keyword == "node":
            self._take_nodes(card)
        elif card.keyword == "element":
            self._take_elements(card)
        elif card.keyword in self.sets:
            self._extend(card.keyword, card, self._listed(card))
        elif card.keyword == "surface":
            self._take_surface(card)
        elif card.keyword == "system":
            self._system = local_system(card)
        elif card.keyword in _GENERATORS:
            self.generators.append(card.keyword)
        elif card.keyword in ("orientation", "distribution"):
            self.notes.append("its *ORIENTATION or *DISTRIBUTION is not read as fibres; give fibres.file")

    def _take_nodes(self, card: Card) -> None:
        rows = card.table(4)
        points = cartesian(rows[:, 1:], card.options.get("system", "R"))
        self.points.append(self._placement(self._system(points)))
        self.labels.append(integers(rows[:, 0]) + self._offsets[self._scope])
        self._filled.add((self._scope, "nset"))
        self._extend("nset", card, self.labels[-1])

    def _take_elements(self, card: Card) -> None:
        kind = card.options["type"].upper()
        if re.match(_NOT_TISSUE, kind):
            self.notes.append(f"left out its {kind} elements, which are not tissue")
            self._filled.add((self._scope, "elset"))
            self._extend("elset", card, _all_of([]))
            return
        shape, size = _element_kind(kind)
        if self._scope == "" and re.search(rb"[A-Za-z]", card.body):  # nodes of instances, as in Part-1.7
            words = [word for line in card.words() for word in line]
            values = _all_of([self._members("nset", word, "") for word in words])
        else:
            values = card.numbers(int) + self._offsets[self._scope]
        if len(values) % (size + 1):
            raise InputError(TRUNCATED)
        self.elements.append((shape, values.reshape(-1, size + 1)))
        self._filled.add((self._scope, "elset"))
        self._extend("elset", card, self.elements[-1][1][:, 0])

    def _take_surface(self, card: Card) -> None:
        key = (self._scope, card.options["name"].upper())
        kind = card.options.get("combine", card.options.get("type", "element")).lower()
        lines = card.words()
        if kind == "element" and "crop" not in card.options:
            by_face = defaultdict(list)
            for owner, *face in lines:
                by_face["".join(face[:1])].append(self._members("elset", owner, self._scope))
            self.surfaces[key] = [(face, _all_of(parts)) for face, parts in by_face.items()]
        elif kind == "node":
            self.sets["nset"][key] = [self._members("nset", line[0], self._scope) for line in lines]
        elif kind == "union":
            others = [self._key(word, self._scope) for line in lines for word in line]
            self.surfaces[key] = [piece for other in others for piece in self.surfaces.get(other, [])]
        else:
            self.notes.append(f"left out the surface {key[1]}, which does not list faces or nodes")

    def _key(self, word: str, scope: str) -> Key:
        """Split a name into its scope and the rest. An instance may prefix it, and the assembly that."""
        owner, _, name = word.rpartition(".")
        for instance in (owner, owner.partition(".")[2]):
            if instance and instance in self._offsets:
                return instance, name
        return scope, word

    def _offset(self, kind: str, scope: str) -> int:
        """Return a scope's label offset. An assembly with no items of its own uses its only instance's."""
        if scope not in self._offsets:
            raise InputError(f"uses the instance {scope[:40]}, which it lacks. Export the whole model.")
        if len(self._offsets) == 2 and (scope, kind) not in self._filled:
            return SCOPE_STEP
        return self._offsets[scope]

    def _members(self, kind: str, word: str, scope: str) -> np.ndarray:
        """Return the labels that a word stands for: a number, or the members of an "elset" or "nset"."""
        scope, name = self._key(word, scope)
        sets = self.sets[kind]
        if (scope, name) in sets:
            return _all_of(sets[scope, name])
        name = name.rpartition(".")[2]
        if name.isdecimal():
            return np.array([int(name) + self._offset(kind, scope)])
        elsewhere = [parts for (_, other), parts in sets.items() if other == name]
        if len(elsewhere) != 1:
            raise InputError(f"uses the set {word[:40]}, which it does not define there. Define it first.")
        return _all_of(elsewhere[0])

    def _listed(self, card: Card) -> np.ndarray:
        """Return the labels on a set's card, which gives them as ranges, numbers or other sets."""
        kind = card.keyword
        scope = card.options.get("instance", self._scope).upper()
        if kind == "nset" and "elset" in card.options:
            owners = self._members("elset", card.options["elset"].upper(), scope)
            nodes = [table[np.isin(table[:, 0], owners), 1:].ravel() for _, table in self.elements]
            return np.unique(_all_of(nodes))
        if "generate" in card.options:
            return self._in_ranges(card, self._offset(kind, scope))
        if re.search(rb"[A-Za-z_]", card.body):
            return _all_of([self._members(kind, word, scope) for line in card.words() for word in line])
        return card.numbers(int) + self._offset(kind, scope)

    def _in_ranges(self, card: Card, offset: int) -> np.ndarray:
        """Return the known labels in lines of first, last and step, without expanding a huge range."""
        labels = self.labels if card.keyword == "nset" else [table[:, 0] for _, table in self.elements]
        known = _all_of(labels) - offset
        chosen = []
        for first, last, step in integers(card.table(3)):
            on_step = (known - first) % max(step, 1) == 0
            chosen.append(known[(known >= first) & (known <= last) & on_step])
        return _all_of(chosen) + offset

    def _extend(self, kind: str, card: Card, labels: np.ndarray) -> None:
        """Add labels to the set that a card's options name, if they name one."""
        if kind in card.options:
            key = (self._scope, card.options[kind].upper())
            self.sets[kind].setdefault(key, []).append(labels)
            if "internal" in card.options:
                self.hidden.add(key)
