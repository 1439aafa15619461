"""Writing to URLs and stores; and jobs that are stopped, and resumed."""

import itertools
from functools import partial

import dask
import dask.array as da
import fsspec
import numpy as np
import pytest
import xarray as xr
import zarr

import xwomble as xw
from tests.samples import UTM
from tests.servers import bucket
from xwomble.cli import main
from xwomble.io import store_staging
from xwomble.io.folders import RemoteFolder, folder_of

CHUNKS = 6
computed, stop_at = [], []


def chunk(level, block_id=None):
    if len(computed) in stop_at:
        raise RuntimeError("stopped")
    computed.append(block_id)
    return np.full((4, 5), level + block_id[0] if block_id[0] else np.nan)


def result(level=1.0):
    """Its first chunk is all gaps."""
    cells = da.map_blocks(chunk, level, chunks=((4,) * CHUNKS, (5,)), meta=np.empty((0, 0)))
    return xw.grid((0, 0, 5, 4 * CHUNKS), 1, crs=UTM).assign(
        a=(("y", "x"), cells), b=(("y", "x"), -cells)
    )


@pytest.fixture(autouse=True)
def in_turn():
    computed.clear(), stop_at.clear()
    with dask.config.set(scheduler="synchronous"):
        yield


def stopped(write, after=3):
    computed.clear(), stop_at.append(after)
    with pytest.raises(RuntimeError, match="stopped") as caught:
        write()
    computed.clear(), stop_at.clear()
    return caught.value


class Target:
    def __init__(self, path, options=None):
        self.path, self.options, self.folder = path, options, folder_of(path, options)

    def write(self, level=1.0, **options):
        return result(level).womble.to_zarr(self.path, storage_options=self.options, **options)

    def files(self):
        return {key: self.folder.get(key) for key in self.folder.sizes()}

    def in_xarray(self):
        return xr.open_zarr(self.path, storage_options=self.options, chunks=None)


@pytest.fixture(params=["disk", "s3", "store"])
def target(request, s3, tmp_path):
    if request.param == "s3":
        return Target(f"s3://maps/{tmp_path.name}/a.zarr", s3)
    return Target(tmp_path / "a.zarr" if request.param == "disk" else zarr.storage.MemoryStore())


@pytest.mark.parametrize("version", [2, 3])
def test_a_stopped_job_resumes_to_the_same_store(target, version, tmp_path):
    options = {"zarr_format": version, "resume": True}
    assert "resume=True" in stopped(lambda: target.write(**options)).__notes__[0]
    with pytest.raises((FileNotFoundError, ValueError)):
        target.in_xarray()
    if not isinstance(target.path, zarr.abc.store.Store):
        with pytest.raises(ValueError, match="unfinished"):
            xw.read(target.path, storage_options=target.options)
    with pytest.raises(ValueError, match="another posterior or request"):
        target.write(2.0, **options)
    target.write(**options)
    assert len(computed) == CHUNKS - 3
    target.write(**options)
    assert len(computed) == CHUNKS - 3
    with pytest.raises(ValueError, match="another posterior or request"):
        target.write(2.0, **options)
    (whole := Target(tmp_path / "whole.zarr")).write(zarr_format=version)
    assert target.files() == whole.files()
    np.testing.assert_array_equal(target.in_xarray()["b"], result()["b"])
    assert not list(tmp_path.glob(".*"))


def test_an_earlier_store_stays_until_its_successor_is_whole(target, monkeypatch):
    monkeypatch.setattr(store_staging, "WORTH_KEEPING", 0)
    result(7.0).rename(a="earlier").womble.to_zarr(target.path, storage_options=target.options)
    stopped(target.write)
    np.testing.assert_array_equal(target.in_xarray()["earlier"], result(7.0)["a"])
    computed.clear()
    target.write(resume=True)
    assert len(computed) == CHUNKS - 3
    np.testing.assert_array_equal(target.in_xarray()["a"], result()["a"])
    assert not [key for key in target.files() if "earlier" in key or "xwomble" in key]
    assert store_staging.unfinished_note(target.folder) is None


def test_a_job_that_does_not_resume_starts_afresh(target):
    stopped(lambda: target.write(2.0, resume=True))
    target.write()
    np.testing.assert_array_equal(target.in_xarray()["a"], result()["a"])


@pytest.mark.filterwarnings("ignore:Object at .xwomble-unfinished")
def test_a_kill_at_any_request_leaves_one_store_or_the_other(monkeypatch):
    """An object store cannot rename, so the new store is copied over the old."""
    old, new = (result(level)[["a"]].isel(y=slice(4, 12)) for level in (1.0, 2.0))
    values = [one["a"].to_numpy() for one in (old, new)]
    url, left, seen = "memory://kills/a.zarr", [np.inf], set()

    def mortal(request):
        def run(*arguments):
            left[0] -= 1
            if left[0] < 0:
                raise KeyboardInterrupt
            return request(*arguments)

        return run

    for name in ("put", "delete", "copy"):
        monkeypatch.setattr(RemoteFolder, name, mortal(getattr(RemoteFolder, name)))
    old.womble.to_zarr(url)
    held = fsspec.filesystem("memory").store
    before = dict(held)
    for requests in itertools.count(2, 3):
        held.clear(), held.update(before)
        left[0] = requests
        try:
            new.womble.to_zarr(url)
            break
        except KeyboardInterrupt:
            left[0] = np.inf
        found = [xw.read(url)["a"].to_numpy()]
        if "/kills/a.zarr/.zgroup" in held:
            found.append(xr.open_zarr(url, consolidated=False, chunks=None)["a"].to_numpy())
        is_each = [[np.array_equal(one, whole) for whole in values] for one in found]
        assert np.any(is_each, axis=1).all(), requests
        seen.add((is_each[0][1], len(found)))
        new.womble.to_zarr(url, resume=True)
        np.testing.assert_array_equal(xw.read(url)["a"], values[1])
    assert {(False, 2), (True, 1)} <= seen


def test_a_chunk_that_a_power_cut_spoilt_is_made_again(tmp_path):
    target = Target(tmp_path / "a.zarr")
    stopped(lambda: target.write(resume=True))
    first, second, _ = tmp_path.glob(".xwomble-*/*/a/*")
    first.write_bytes(first.read_bytes()[:-1])
    second.write_bytes(bytes(second.stat().st_size))
    target.write(resume=True)
    assert len(computed) == CHUNKS - 1
    np.testing.assert_array_equal(target.in_xarray()["a"], result()["a"])


def test_a_job_gives_way_to_a_later_one_for_the_same_store(target):
    def overtaken(cells, block_id=None):
        if block_id == (2, 0):
            target.write(2.0)
        return cells

    first = result()
    first["a"].data = first["a"].data.map_blocks(overtaken, meta=np.empty((0, 0)))
    with pytest.raises(OSError, match="another job"):
        first.womble.to_zarr(target.path, storage_options=target.options)
    np.testing.assert_array_equal(target.in_xarray()["a"], result(2.0)["a"])


@pytest.mark.parametrize("version", [2, 3])
def test_a_posterior_goes_to_a_bucket_with_its_checksums(post, version, s3):
    url = f"s3://maps/post{version}.zarr"
    assert post.womble.to_zarr(url, storage_options=s3, zarr_format=version) == url
    xr.testing.assert_equal(xw.read(url, storage_options=s3), post)
    bucket(s3).rm_file(next(key for key in bucket(s3).find(f"{url}/phi") if key.endswith("0")))
    with pytest.raises(ValueError, match="damaged"):
        xw.read(url, storage_options=s3)


def test_a_users_own_stores(s3, tmp_path):
    url, expected = "s3://maps/own.zarr", result()["a"].to_numpy()
    for store in (
        zarr.storage.FsspecStore.from_url(url, storage_options=s3),
        bucket(s3).get_mapper("maps/mapped.zarr"),
        zarr.storage.LocalStore(tmp_path / "a.zarr"),
        {},
    ):
        assert result().womble.to_zarr(store) is store
        np.testing.assert_array_equal(xr.open_zarr(store)["a"], expected)
    with pytest.raises(ValueError, match="writable"):
        result().womble.to_zarr(zarr.storage.MemoryStore(read_only=True))


@pytest.mark.parametrize(("name", "writer"), [("a.tif", "to_geotiff"), ("a.nc", "to_netcdf")])
def test_a_file_at_a_url_is_replaced_whole_with_its_side_files(name, writer, s3, tmp_path):
    folder = f"maps/{writer}"

    def write(level=1.0, path=f"s3://{folder}/{name}"):
        return getattr(result(level).womble, writer)(path, storage_options=s3)

    def contents():
        return bucket(s3).cat(bucket(s3).find(folder))

    write(2.0)
    bucket(s3).pipe_file(f"{folder}/{name}.aux.xml", b"earlier")
    before = contents()
    stopped(write)
    assert contents() == before
    write()
    expected = write(path=tmp_path / name).read_bytes()
    assert contents() == {f"{folder}/{name}": expected}


@pytest.mark.parametrize("writer", ["to_geotiff", "to_netcdf", "to_zarr"])
def test_a_place_that_cannot_be_written_is_refused_before_any_work(writer, s3, web):
    write = getattr(result().womble, writer)
    with pytest.raises(FileNotFoundError, match=r"bucket.*create it first"):
        write("s3://nowhere/a", storage_options=s3)
    with pytest.raises(ValueError, match="web server"):
        write(f"{web.url}/a")
    assert not computed


def test_a_prefix_that_is_no_store_is_left_alone(s3):
    bucket(s3).pipe_file("maps/mine/notes.txt", b"mine")
    with pytest.raises(ValueError, match="not a Zarr store"):
        result().womble.to_zarr("s3://maps/mine", storage_options=s3)
    result().womble.to_zarr("s3://maps/min", storage_options=s3)
    assert bucket(s3).find("maps/mine") == ["maps/mine/notes.txt"]


def test_the_command_resumes_with_the_seed_of_the_stopped_run(
    post, s3, tmp_path, monkeypatch, capsys
):
    post["observed"].reset_coords()[["x", "y", "observed"]].to_pandas().to_csv(
        tmp_path / "a.csv", index=False
    )
    url, put = "s3://maps/command.zarr", RemoteFolder.put
    command = f"surfaces {tmp_path}/a.csv -o {url} --resolution 200 --quantities dx,dy -q".split()
    command += [f"--storage-options={name}={value}" for name, value in s3.items()]

    def failing(self, key, content):
        if key.startswith("dy/"):
            raise OSError("the network is down")
        put(self, key, content)

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(RemoteFolder, "put", failing)
        main(command)
    assert "--resume" in capsys.readouterr().err
    with pytest.raises(SystemExit):
        main([*command, "--resume", "--level", "0.9"])
    assert "another posterior or request" in capsys.readouterr().err
    main([*command, "--resume"])
    assert set(xw.read(url, storage_options=s3)) == {"dx", "dy"}


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_store_that_has_lost_a_chunk_is_refused_and_is_made_again(zarr_format, tmp_path):
    write = partial(result().womble.to_zarr, tmp_path / "a.zarr", zarr_format=zarr_format)
    expected = xw.read(write()).load()
    max((p for p in tmp_path.rglob("*0") if p.is_file()), key=lambda p: p.stat().st_size).unlink()
    with pytest.raises(ValueError, match=r"a chunk of .* is missing"):
        xw.read(tmp_path / "a.zarr")
    xr.testing.assert_identical(xw.read(write(resume=True)), expected)
