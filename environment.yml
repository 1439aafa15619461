# conda env create -f environment.yml
name: xwomble
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - aiohttp>=3.10
  - click>=8.2
  - contourpy>=1.2.1
  - dask>=2025.1
  - distributed>=2025.1
  - fsspec>=2024.12
  - geopandas>=1.0
  - h5netcdf>=1.4
  - h5py>=3.12.1
  - libgdal-netcdf
  - llvmlite>=0.44
  - matplotlib-base>=3.10
  - netcdf4>=1.7.2
  - numba>=0.61
  - numpy>=2.0
  - openpyxl>=3.1
  - pandas>=2.2.2
  - pint>=0.24.4
  - pyarrow>=16
  - pyproj>=3.6
  - rasterio>=1.4
  - rioxarray>=0.18
  - scipy>=1.13
  - shapely>=2.0.6
  - threadpoolctl>=3.5
  - tqdm>=4.66
  - xarray>=2025.1.1
  - zarr>=3.0.8
  - pip
  - pip:
      - -e .[dev]
