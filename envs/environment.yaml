# conda env create --file envs/environment.yaml && conda activate msdwi && pip install --no-deps .
# Conda supplies Python, and pip the same pins that `make` installs. This file has not been solved by conda.
name: msdwi
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11
  - pip
  - pip:
      - --requirement requirements.txt
