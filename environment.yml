# For conda and Windows: `conda env create`, then `conda activate spatialme`.
# The packages are the locked ones that `make install` uses, so both routes give the same versions.
name: spatialme
channels: [conda-forge]
dependencies:
  - python>=3.11,<3.14
  - pip
  - pip:
      - --requirement requirements.lock
      - --editable .[dev]
