# conda env create --file envs/environment.yaml && conda activate msdwi && pip install --no-deps .
# Conda supplies Python, and pip the same pins that `make` installs. On a newer Python, pip would have to compile some.
name: msdwi
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11,<3.14
  - pip
  - pip:
      - --requirement requirements.txt
