"""The variational fit. It sees arrays only: no tables, no names."""
