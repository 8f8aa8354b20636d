"""The `gamma-fit` step: a gamma process fitted to inspections, and when each unit will pass a threshold."""
