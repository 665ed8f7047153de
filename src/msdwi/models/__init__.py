"""The tensor and q-ball models. Fits take and return arrays in world RAS; only `stages` and `outputs` know files."""
