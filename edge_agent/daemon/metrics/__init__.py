"""The counters and histograms behind `/metrics`."""
