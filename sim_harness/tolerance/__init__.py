"""True values over time, on which tolerance policies are run and judged."""
