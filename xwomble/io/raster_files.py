"""The ways in which GDAL reaches a raster: on a disk, through fsspec, or by its own means."""

import re
import secrets
from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePosixPath
from typing import Any, ClassVar, Self

from xwomble.io.lazy_cells import version_of
from xwomble.io.remote.gdal import Family
from xwomble.io.remote.secrets import public, remember

#: GDAL's names of its virtual files, and rasterio's for those within archives.
_VIRTUAL = re.compile(r"/vsi(?!curl/)\w+[/?]|(zip|tar|gzip)\+\w+://")


@dataclass(frozen=True)
class RasterFile(ABC):
    """A path for rasterio, to be opened and read only while it is `served`."""

    #: What GDAL writes before and after the path, to name one of the rasters in a file of several.
    around: tuple[str, str] = field(default=("", ""), kw_only=True)
    is_remote: ClassVar[bool] = True

    @property
    @abstractmethod
    def address(self) -> str:
        """Where it is, free of secrets."""

    @property
    @abstractmethod
    def _gdal_path(self) -> str: ...

    @abstractmethod
    def version(self, raster: Any) -> str:
        """A token that changes with the files of the open `raster`."""

    @property
    def name(self) -> str:
        return PurePosixPath(self.address).name

    def __fspath__(self) -> str:
        return self._gdal_path.join(self.around)

    def inner(self, gdal_name: str) -> Self:
        before, _, after = gdal_name.partition(self._gdal_path)
        return replace(self, around=(before, after))

    def served(self) -> AbstractContextManager[None]:
        return nullcontext()


@dataclass(frozen=True)
class OnDisk(RasterFile):
    path: Path
    is_remote = False

    @property
    def address(self) -> str:
        return self.path.as_posix()

    @property
    def _gdal_path(self) -> str:
        return str(self.path)

    def version(self, raster: Any) -> str:
        return version_of([self.path, *map(Path, raster.files)])


@dataclass(frozen=True)
class AtUrl(RasterFile):
    family: Family

    @property
    def address(self) -> str:
        return str(self.family.main.remote)

    @property
    def name(self) -> str:
        return self.family.main.name

    @property
    def _gdal_path(self) -> str:
        return self.family.gdal_path

    def version(self, raster: Any) -> str:
        if raster.driver == "VRT":  # GDAL opens its sources only when it reads them
            for path in raster.files:
                if not self.family.holds(path):
                    raise FileNotFoundError(
                        f"{self.name} is made of {PurePosixPath(path).name}, which is missing or "
                        "refused"
                    )
        return self.family.token

    def served(self) -> AbstractContextManager[None]:
        return self.family.served()


@dataclass(frozen=True, repr=False)
class Virtual(RasterFile):
    """A name such as ``/vsizip/...``, which GDAL reads with its own settings and credentials."""

    text: str

    @classmethod
    def of(cls, path: Any) -> "Virtual | None":
        if not (isinstance(path, str) and _VIRTUAL.match(path)):
            return None
        remember(path, {})
        return cls(path)

    def __repr__(self) -> str:
        return self.address

    @property
    def address(self) -> str:
        return public(self.text)

    @property
    def _gdal_path(self) -> str:
        return self.text

    def version(self, raster: Any) -> str:
        return secrets.token_hex()  # rasterio cannot ask GDAL whether it has changed
