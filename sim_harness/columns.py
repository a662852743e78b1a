"""The titles and formats of figures, in the terminal and in reports alike."""

FIGURE_COLUMNS = {
    "requests": ("requests", ","),
    "epochs": ("epochs", ","),
    "misses": ("misses", ","),
    "mean_age": ("mean age", ",.3f"),
    "energy_j": ("energy (J)", ",.1f"),
    "traffic_mb": ("traffic (MB)", ",.1f"),
    "waited_share": ("waited", ".1%"),
    "cost": ("cost", ",.3f"),
}
CACHE_COLUMNS = {
    "requests": FIGURE_COLUMNS["requests"],
    "misses": FIGURE_COLUMNS["misses"],
    "hit_ratio": ("hit ratio", ".1%"),
    "freshness": ("freshness", ".3f"),
    **{key: FIGURE_COLUMNS[key] for key in ("mean_age", "energy_j", "cost")},
}
"""For a fleet with a bounded cache."""
