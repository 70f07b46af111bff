"""Invasive weed optimisation: IWO and IWO_DE/Ring."""
