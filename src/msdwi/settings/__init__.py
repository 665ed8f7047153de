"""Settings: a frozen dataclass for each section of the config. These modules import nothing heavy."""
