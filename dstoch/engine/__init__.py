"""The engine runs a step's work on a Dask cluster and keeps the results in a store. It knows no model."""
