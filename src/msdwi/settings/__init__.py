"""The settings, each declared once. These modules import nothing heavy.

`config` has a frozen dataclass for each section of the config. The way in is `base.build`, which checks a user's
values against the JSON Schema that such a class implies.
"""
