channels:
  - conda-forge
dependencies:
  - python=3.14
  # conda-forge builds each rpy2 against one R, so the solver picks a pair that suit each other.
  - r-base=4.5
  - rpy2>=3.6.7
  - r-survival
  - r-mass
  - r-sandwich
  - r-psych
  - jupyterlab>=4
  - pip
