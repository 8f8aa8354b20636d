"""Stores in moto's S3."""

import json
import pickle
import re
from collections import Counter

import pytest
import xarray as xr

import dstoch
from dstoch.engine.bucket import Bucket
from dstoch.engine.files import LOCK
from dstoch.engine.store import Store
from tests.clusters.helpers import (
    COMMAND,
    STUDY,
    all_files,
    invoke,
    log,
    results,
    status,
)
from tests.helpers import BLOCK, simulate_keys, study
from tests.services.accounts import SECRET

pytestmark = [pytest.mark.services, pytest.mark.filterwarnings("ignore::dstoch.DstochWarning")]


def test_a_bucket_holds_the_bits_of_a_folder_through_every_kind_of_run(url, store, client):
    def both(pipeline, **options):
        trees = [dstoch.run(pipeline, out, client, **options) for out in (store, url)]
        assert results(url) == results(store)
        xr.testing.assert_identical(*(tree.compute(scheduler="synchronous") for tree in trees))
        return log(url)

    odd = {"pömp 1": simulate_keys(replications=10)}
    assert "gates: computed" in both({"seed": 1, "steps": study(BLOCK + 5)["steps"] | odd})
    assert "gates: extended" in both(study())
    assert "gates: skipped" in both(study())
    Bucket.at(url).write("gates/corroded/c.1.0", b"damaged")
    with pytest.raises(dstoch.StoreError, match=f"{url}/gates/corroded/c.1.0 is missing or damaged"):
        dstoch.open(url)["gates"]["corroded"].load(scheduler="synchronous")
    assert "gates: repaired" in both(study())
    assert "gates: overwritten" in both(study(2000), overwrite=True)

    sliced = ["gates", "corroded", "--sel", "replication=7", "--format", "csv"]
    assert invoke("show", url, *sliced).stdout == invoke("show", store, *sliced).stdout != ""
    page = store.with_name("page.html")
    assert invoke("report", url, "--out", page).exit_code == 0
    assert "pömp 1" in page.read_text(encoding="utf-8")
    assert status(url)["steps"] == status(store)["steps"]
    assert SECRET.encode() not in pickle.dumps(dstoch.open(url)["gates"]["corroded"])


def test_requests_are_few_a_block_and_status_asks_nothing_of_blocks(s3, url, client):
    def requests_of(blocks):
        s3.behave()
        dstoch.run({"steps": {"gates": simulate_keys(replications=blocks * BLOCK)}}, url, client)
        return Counter((method, code) for method, path, code, _ in s3.behave() if re.search(r"\.\d+(\.0)?$", path))

    first, more = requests_of(10), requests_of(30)
    assert more["PUT", 200] - first["PUT", 200] == 2 * (20 - 10)  # a chunk and a mark
    assert first["GET", 404] == more["GET", 404] == 0  # the listing told which blocks to look for
    s3.behave()
    assert status(url)["state"] == "done"
    assert len(heard := s3.behave()) <= 8
    assert not any("blocks" in path for _, path, *_ in heard)


def test_a_store_that_fails_some_requests_changes_no_bit(s3, url, client, undisturbed):
    s3.behave(refusing="wear/c.40.")
    with pytest.raises(dstoch.DstochError, match=r"AccessDenied: Access Denied.*run again"):
        dstoch.run(STUDY, url, client)
    assert status(url)["state"] == "failed"
    s3.behave(failing=0.15)
    dstoch.run(STUDY, url, client)
    assert sum(code >= 500 for _, _, code, _ in s3.behave()) > 5
    assert "gates: resumed; kept" in log(url)
    assert results(url) == undisturbed


def test_a_sweep_with_a_target_resumes_in_a_bucket(s3, url, store, client):
    keys = {key: value for key, value in simulate_keys().items() if key != "replications"}
    keys["sweep"] = {"q": {"key": "parameters.q", "values": [1, 1.2]}}
    keys["target"] = {"variable": "corroded_mean", "se": 1e-6, "max_replications": 3 * BLOCK}
    s3.behave(refusing="corroded/c.2.")
    with pytest.raises(dstoch.DstochError, match="AccessDenied"):
        dstoch.run({"steps": {"gates": keys}}, url, client)
    s3.behave(failing=0.1)
    for out in (url, store):
        dstoch.run({"steps": {"gates": keys}}, out, client)
    assert "gates: resumed; kept" in log(url)
    assert results(url) == results(store)


def test_a_killed_driver_holds_no_lock(url, spawn, client, hold, undisturbed):
    run = spawn(*COMMAND, "run", STUDY, "--out", url, "--workers", 1)
    hold.workers()
    assert status(url)["state"] == "running"
    with pytest.raises(dstoch.StoreError, match=f"busy.*process {run.pid}"):
        dstoch.run(STUDY, url, client)
    run.kill()
    run.wait()
    hold.lift()
    assert status(url)["state"] == "interrupted"
    dstoch.run(STUDY, url, client)
    assert results(url) == undisturbed
    assert not any(SECRET.encode() in content for content in all_files(url).values())


def test_the_lock_of_another_machine_lapses_and_is_not_taken_back(url, monkeypatch):
    store = Store(url, create=True)
    with store.locked():
        ours = json.loads(store.folder.read(LOCK))
        store.folder.write_json(LOCK, theirs := ours | {"holder": "other", "machine": "elsewhere"})
    assert store.folder.read_json(LOCK) == theirs
    with pytest.raises(dstoch.StoreError, match=r"busy.*lapses"), store.locked():
        pass
    monkeypatch.setattr("dstoch.engine.bucket.LAPSE_S", -5)
    with store.locked():
        assert store.folder.read_json(LOCK)["holder"] != "other"


def test_googles_protocol_gives_the_same_bits(url, client, undisturbed):
    url = url.replace("s3://", "gs://")
    dstoch.run(STUDY, url, client, overrides={"seed": 1, "gates.replications": 600})
    dstoch.run(STUDY, url, client, overwrite=True)
    assert (status(url)["state"], results(url)) == ("done", undisturbed)


@pytest.mark.parametrize("scheme", ["s3", "gs"])
def test_only_one_of_two_conditional_writes_succeeds(url, scheme):
    bucket = Bucket.at(url.replace("s3", scheme, 1))
    assert [bucket.swap("file", content, {}) for content in (b"1", b"2")] == [True, False]
    seen = bucket.read_versioned("file")[1]
    assert [bucket.swap("file", content, seen) for content in (b"3", b"4")] == [True, False]


def test_other_files_and_other_stores_are_left_alone(url, client):
    Bucket.at(url).write("notes.txt", b"mine")
    with pytest.raises(dstoch.StoreError, match="not a dstoch store"):
        dstoch.run(study(), url, client, overwrite=True)
    assert all_files(url) == {"notes.txt": b"mine"}
    with pytest.raises(dstoch.StoreError, match="There is no store"):
        dstoch.open(f"{url}2")

    steps = {name: simulate_keys(replications=10) for name in ("a", "ab")}
    dstoch.run({"steps": steps}, f"{url}2", client)
    dstoch.run({"seed": 2, "steps": {"a": steps["a"]}}, f"{url}2", client, overwrite=True)
    assert dstoch.open(f"{url}2")["ab"]["corroded"].load(scheduler="synchronous").shape == (10, 2)
    with pytest.raises(dstoch.StoreError, match="inside the store"):
        dstoch.run(study(), f"{url}2/a/inner", client)
    with pytest.raises(dstoch.StoreError, match="NoSuchBucket"):
        dstoch.run(study(), "s3://no-such-bucket/result.zarr", client)


def test_credentials_come_from_a_profile_and_their_lack_is_explained(s3, url, tmp_path, monkeypatch):
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.delenv(name)
    with pytest.raises(dstoch.StoreError, match="no AWS credentials"):
        dstoch.open(url)
    assert s3.behave() == []
    (tmp_path / "home/.aws").mkdir(parents=True)
    (tmp_path / "home/.aws/credentials").write_text(
        "[work]\naws_access_key_id=from-file\naws_secret_access_key=dummy\n"
    )
    monkeypatch.delenv("AWS_SHARED_CREDENTIALS_FILE")
    monkeypatch.setenv("AWS_PROFILE", "work")
    assert Bucket.at(url).read("absent") is None
    assert "Credential=from-file/" in s3.behave()[0][3]


@pytest.mark.parametrize("name", ["AWS_ACCESS_KEY_ID", "AWS_REGION", "AWS_ENDPOINT_URL_S3"])
def test_a_setting_that_ends_in_a_line_break_is_explained(s3, url, name, monkeypatch):
    monkeypatch.setenv(name, s3.environment[name] + "\n")
    with pytest.raises(dstoch.StoreError, match="a space or a line break"):
        dstoch.open(url)
