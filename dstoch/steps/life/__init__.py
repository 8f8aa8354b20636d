"""The `life-fit` step. Only `step` imports xarray, so that `dstoch fit` starts quickly."""
