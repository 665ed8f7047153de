"""The paper's figures, table and claims."""

STAGES: dict[str, str] = {}  # stage name: "module:function" under msdwi
