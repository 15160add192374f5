"""How grfmpi is packaged."""

import re
from pathlib import Path

from setuptools import find_packages, setup

ROOT = Path(__file__).parent
README = ROOT / "README.md"

setup(
    name="grfmpi",
    version=re.findall(r'__version__ = "(.+)"', (ROOT / "grfmpi" / "__init__.py").read_text(encoding="utf-8"))[0],
    description="Gaussian random fields with wavelet-compressed covariances, on PETSc and MPI",
    long_description=README.read_text(encoding="utf-8") if README.exists() else "",
    long_description_content_type="text/markdown",
    packages=find_packages(include=["grfmpi", "grfmpi.*"]),
    package_data={"grfmpi": ["py.typed"]},
    python_requires=">=3.10",
    # mpi4py, petsc4py and slepc4py are left out on purpose. They must match the machine's MPI, and pip
    # would spend half an hour on a PETSc with no direct solvers wherever it failed to see the system's.
    # The lower bounds are those of Debian 12, so that pip keeps the SciPy, and with it the major version
    # of NumPy, that the system's PETSc was built for.
    install_requires=[
        "scipy>=1.10",
        "numpy>=1.24",
        "numba>=0.57",
        "h5py>=3.7",
        "matplotlib>=3.6",
        "meshio>=5.3",
        "tqdm>=4.60",
        "tomli>=2; python_version < '3.11'",
    ],
    extras_require={
        "test": ["pytest>=7", "pytest-timeout", "pytest-xdist>=3.8", "hypothesis", "ruff", "mypy"],
        "cholesky": ["scikit-sparse>=0.4.12,<0.5"],  # later releases need a newer SuiteSparse than Debian 12's
        "netcdf": ["netCDF4>=1.6"],
        "gis": ["rasterio>=1.3", "pyogrio>=0.7", "pyproj>=3.4"],
        "excel": ["python-calamine>=0.2"],
        "parquet": ["pyarrow>=12,<26"],  # later releases install beside NumPy 1, but refuse to load there
        "clients": ["xarray", "openpyxl"],  # with which the tests read our outputs and write their workbooks
        "bench": ["fmca", "gstools", "gpboost", "ducc0", "gaussianfft", "scikit-learn"],
    },
    entry_points={"console_scripts": ["grfmpi = grfmpi.cli.main:main"]},
)
