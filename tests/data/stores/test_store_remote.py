import pickle
import uuid

import numpy as np
import pytest
import zarr
from helpers.stores import Interrupted, Tiles, assert_holds, example, scanned

import bpiree_dist as bp
from bpiree_dist.data.matrices.adapters import as_matrix

s3fs = pytest.importorskip("s3fs")
moto_server = pytest.importorskip("moto.server")


@pytest.fixture(scope="module")
def options():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("no_proxy", "127.0.0.1")
        server = moto_server.ThreadedMotoServer("127.0.0.1", 0, verbose=False)
        server.start()
        endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
        yield {
            "key": "dummy",
            "secret": "dummy",
            "endpoint_url": endpoint,
            "client_kwargs": {"region_name": "eu-west-1"},
        }
        server.stop()


@pytest.fixture
def s3(options):
    return s3fs.S3FileSystem(**options)


@pytest.fixture
def url(s3):
    s3.mkdir(bucket := uuid.uuid4().hex)
    return f"s3://{bucket}/A.zarr"


@pytest.mark.parametrize(("sparse", "compression"), [(False, None), (False, "zstd"), (True, None)])
def test_a_store_on_s3(url, options, sparse, compression):
    dense, _ = example()
    dense[:, 3] = 0
    values = type(example(True)[1])(dense) if sparse else dense
    bp.convert(Tiles(values, "rows"), url, block_columns=9, compression=compression, storage_options=options)
    store = pickle.loads(pickle.dumps(bp.open_matrix(url, options)))
    assert store.location == url
    assert "dummy" not in f"{store!r} {store.describe()}"
    assert_holds(store.for_run(0), dense)
    bp.verify(url, storage_options=options)
    with pytest.raises(bp.InputError, match="already exists"):
        bp.convert(values, url, storage_options=options)
    if not sparse:
        array = zarr.open_array(f"{url}/A", mode="r", storage_options=options)
        np.testing.assert_array_equal(scanned(as_matrix(array)), dense)
        assert as_matrix(array).location == f"{url}/A"


def test_gathers_use_ranges_and_then_the_cache(url, options, s3):
    dense, _ = example(shape=(5, 200))
    view = bp.convert(dense, url, block_columns=100, storage_options=options).for_run(10**6)
    assert view.columns(np.array([3, 4, 150])).bytes_read == 3 * 40
    assert view.columns(np.arange(0, 200, 2)).bytes_read == dense.nbytes
    s3.rm(f"{url}/A", recursive=True)
    assert_holds(view, dense)


@pytest.mark.parametrize("cause", ["is missing", "is truncated", "fails its checksum"])
def test_remote_damage_names_the_block(url, options, s3, cause):
    store = bp.convert(example()[0], url, block_columns=12, storage_options=options)
    data = s3.cat_file(key := f"{url}/A/c/0/1")
    if cause == "is missing":
        s3.rm_file(key)
    else:
        s3.pipe_file(key, data[:50] if cause == "is truncated" else bytes([data[0] ^ 1]) + data[1:])
    for use in (scanned, lambda store: store.columns(np.array([12, 20]))):
        with pytest.raises(bp.StoreError, match=f"block 1 .*{cause}"):
            use(store)


def test_a_remote_conversion_resumes_or_cleans_up(url, options, s3):
    dense, _ = example()
    with pytest.raises(bp.InputError, match="missing value"):
        bp.convert(
            np.where(dense == dense.max(), np.nan, dense), url, block_columns=8, storage_options=options
        )
    with pytest.raises(bp.StoreError, match="no store at"):
        bp.open_matrix(url, options)
    with pytest.raises(Interrupted):
        bp.convert(Tiles(dense, stop_after=3), url, block_columns=8, storage_options=options)
    with pytest.raises(bp.StoreError, match=r"unfinished.*block 1"):
        bp.open_matrix(url, options)
    assert_holds(bp.convert(Tiles(dense), url, block_columns=8, storage_options=options), dense)
    assert not s3.find(f"{url}/unfinished")


def test_an_empty_folder_from_the_console_is_a_destination(url, options, s3):
    bucket, key, _ = s3.split_path(url)
    for folder in (key, "other", "other/other"):
        s3.call_s3("put_object", Bucket=bucket, Key=f"{folder}/", Body=b"")  # as the console makes one
    with pytest.raises(bp.StoreError, match="no store at"):
        bp.open_matrix(url, options)
    with pytest.raises(bp.InputError, match="infinite"):
        bp.convert(np.diag([1, np.inf]), url, storage_options=options)
    assert_holds(bp.convert(np.eye(3), f"{url}/", storage_options=options), np.eye(3))
    bp.verify(url, storage_options=options)
    for taken in (url, f"s3://{bucket}/other"):
        with pytest.raises(bp.InputError, match="already exists"):
            bp.convert(np.eye(3), taken, storage_options=options)


def test_a_missing_bucket_is_not_made(options, s3):
    with pytest.raises(bp.InputError, match="cannot write to s3://absent/A"):
        bp.convert(np.eye(3), "s3://absent/A", storage_options=options)
    assert not s3.exists("absent")


@pytest.mark.parametrize("name", ["[A].zarr", "?.zarr", "*"])
def test_a_key_is_never_a_pattern(url, options, s3, name):
    bp.convert(np.eye(3), url, storage_options=options)
    bucket = url.rpartition("/")[0]
    before = s3.find(bucket)
    with pytest.raises(bp.InputError, match="infinite"):
        bp.convert(np.diag([1, 1, np.inf]), f"{bucket}/{name}", block_columns=1, storage_options=options)
    assert s3.find(bucket) == before
    bp.verify(bp.convert(np.eye(2), f"{bucket}/{name}", storage_options=options))
    assert not [key for key in s3.find(bucket) if "unfinished" in key]
