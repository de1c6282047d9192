"""`run.transitions` for any engine: the reactions' fluxes, integrated over time under error control."""
