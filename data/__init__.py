"""The bundled teaching data, installed as `glmmvb.data`. Read it with `glmmvb.datasets.load`."""
