"""The paper's figures, table and claims."""

STAGES = {  # stage name: "module:function" under msdwi
    "figure-simulate": "paper.simulation:simulate_stage",
    "figure-simulate-single-shot": "paper.simulation:single_shot_stage",
    "figure-select": "paper.selection:select_stage",
    "figure-solve": "paper.slice_results:solve_stage",
    "figure-time": "paper.timing:time_stage",
    "figure-table": "paper.timing:table_stage",
    "figure-draw": "paper.drawing:draw_stage",
    "figure-claims": "paper.claims:claims_stage",
}
