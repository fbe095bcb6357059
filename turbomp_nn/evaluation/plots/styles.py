"""Each receiver's name and look in a figure."""

import zlib
from typing import Any

from turbomp_nn.evaluation.table import Row, is_false_bound

# Label, colour, marker and line. Each receiver has its own, so that curves can be told apart where they
# coincide, and in greyscale print.
STYLES: dict[str, tuple[str, str, str, Any]] = {
    "turbo_mp_nn": ("Turbo-MP-NN", "#0072B2", "o", "-"),
    "turbo_mp_em": ("Turbo-MP-EM", "#56B4E9", "x", (0, (3, 3))),
    "turbo_mp_subspace": ("Turbo-MP subspace", "#B8860B", "s", (0, (9, 2))),
    "turbo_mp_mixture": ("Turbo-MP mixture", "#009E73", "D", (0, (6, 1.5))),
    "turbo_mp_adaptive": ("Turbo-MP adaptive", "#D55E00", "v", (0, (14, 2))),
    "turbo_mp_lite": ("Turbo-MP lite", "#CC79A7", "P", (0, (5, 1, 1, 1))),
    "turbo_mp_spatial": ("Turbo-MP spatial", "#7B3294", "h", (0, (10, 2, 2, 2))),
    "turbo_mp_flat": ("Turbo-MP flat", "#C1272D", "8", (0, (20, 1))),
    "td_gturbo_mmv": ("TD-Gturbo-MMV, exact profile", "#AA4499", "^", (0, (7, 2, 1, 2))),
    "td_gturbo_mmv_flat": ("TD-Gturbo-MMV, flat profile", "#CC3311", "<", (0, (4, 1.5))),
    "td_vector_amp": ("TD-Vector AMP, exact profile", "#E69F00", "1", (0, (2, 3))),
    "td_vector_amp_flat": ("TD-Vector AMP, flat profile", "#117733", "+", (0, (1, 2.5))),
    "fd_gmmv_amp": ("FD-GMMV-AMP", "#777777", "p", ":"),
    "covariance_ml": ("Covariance ML", "#332288", "*", (0, (3, 2, 1, 2, 1, 2))),
    "mmv_amp": ("MMV-AMP", "#2E8B57", ">", (0, (5, 2))),
    "somp": ("SOMP", "#8C564B", "2", (0, (1, 1, 3, 1))),
    "group_lasso": ("Group LASSO", "#A6A000", "X", (0, (6, 2, 2, 2))),
    "lista": ("LISTA", "#17A2B8", "d", (0, (2, 1))),
    "oracle": ("Oracle", "black", ".", (0, (4, 4))),
}
_NOT_TOLD = " (known_gains=false)"


def style(name: str) -> tuple[str, dict[str, Any]]:
    """A receiver's label and line properties, the same in every figure."""
    code = zlib.crc32(name.encode())
    colour = ("#882255", "#6699CC", "#999933", "#44AA99", "#661100")[code % 5]
    other = (name, colour, "PXHd>8"[code // 5 % 6], (0, (5 + code // 30 % 7, 1)))
    label, colour, marker, line = STYLES.get(name, other)
    return label, {"color": colour, "marker": marker, "linestyle": line, "markerfacecolor": "none"}


def row_style(row: Row) -> tuple[str, dict[str, Any]]:
    """`style` of a row's receiver, with the remarks that the row needs. Known gains fill the marker."""
    name = str(row["receiver"])
    label, look = style(name.removesuffix(_NOT_TOLD))
    kind, bracket, variant = label.partition(" (")
    label = style(kind)[0] + bracket + variant
    if row.get("true_channel"):
        return "True channel", look
    if is_false_bound(row):
        return "LMMSE on the true active set (not a bound)", look | {"color": "0.35", "linestyle": "-."}
    if row.get("known_gains"):
        return f"{label}, known gains", look | {"markerfacecolor": "auto"}
    return label, look | {"linestyle": ":", "marker": "o"} if name.endswith(_NOT_TOLD) else look
