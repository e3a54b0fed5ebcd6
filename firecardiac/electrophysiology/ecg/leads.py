"""The twelve standard ECG leads, as linear combinations of the electrode potentials."""

from collections.abc import Mapping, Sequence

import numpy as np

CHEST_LEADS = ("V1", "V2", "V3", "V4", "V5", "V6")
ELECTRODE_NAMES = ("RA", "LA", "LL", *CHEST_LEADS)
LEADS = ("I", "II", "III", "aVR", "aVL", "aVF", *CHEST_LEADS)

# `time` in ms, evenly spaced, and each of LEADS in mV.
Recording = Mapping[str, np.ndarray]


def limb_leads_from(known: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return all six limb leads from any two or more, since all combine the same three electrodes."""
    rows = dict(zip(LEADS[:6], lead_matrix(ELECTRODE_NAMES)[:, :3]))
    potentials = np.linalg.pinv([rows[name] for name in known], 1e-9) @ np.array(list(known.values()))
    return {name: row @ potentials for name, row in rows.items()}


def lead_matrix(electrodes: Sequence[str]) -> np.ndarray:
    """Return the matrix, of shape (leads, electrodes), that maps electrode potentials to the twelve leads.

    The rows are Einthoven's limb leads, Goldberger's augmented leads, and the chest leads against Wilson's
    central terminal.
    """
    at = dict(zip(electrodes, np.eye(len(electrodes))))
    right, left, foot = at["RA"], at["LA"], at["LL"]
    terminal = (right + left + foot) / 3
    augmented = [1.5 * (limb - terminal) for limb in (right, left, foot)]
    chest = [at[name] - terminal for name in CHEST_LEADS]
    return np.array([left - right, foot - right, foot - left, *augmented, *chest])
