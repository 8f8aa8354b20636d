"""The steps of the extended gamma process: `gamma-cdf` and `gamma-fit`."""
