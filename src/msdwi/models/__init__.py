"""What is fitted to a corrected series. Fits take and return arrays in world RAS.

The ways in are `tensor.fit_tensor` and `qball.fit_qball`, which calls `sharpening` and `peaks`; `requirements` chooses
their volumes, and `stages` and `outputs` write their files. `gradient_check` tests the table against the anatomy, and
`comparison` sets the fits beside those of a single-shot scan.
"""
