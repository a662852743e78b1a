"""How figures are titled and written, in the terminal and in reports alike."""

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
