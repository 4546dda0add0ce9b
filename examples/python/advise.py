"""Lists a Ballast cluster's drives, and asks what an SSD on one of its nodes would do."""

import argparse
import sys
from collections.abc import Iterator
from pathlib import Path

import grpc
from ballast.v1 import drive_pb2, drive_pb2_grpc, snapshot_pb2, snapshot_pb2_grpc
from google.rpc import error_details_pb2
from grpc_status import rpc_status

TIMEOUT_SECONDS = 60


def connect(address: str, tls_dir: Path | None) -> grpc.Channel:
    if tls_dir is None:
        return grpc.insecure_channel(address)
    ca, key, certificate = (tls_dir / name for name in ("ca.crt", "tls.key", "tls.crt"))
    credentials = grpc.ssl_channel_credentials(
        ca.read_bytes(), key.read_bytes(), certificate.read_bytes()
    )
    return grpc.secure_channel(address, credentials)


def drives(channel: grpc.Channel) -> Iterator[drive_pb2.Drive]:
    service = drive_pb2_grpc.DriveServiceStub(channel)
    request = drive_pb2.ListDrivesRequest(online=True)
    while True:
        page = service.ListDrives(request, timeout=TIMEOUT_SECONDS)
        yield from page.drives
        if not page.next_page_token:
            return
        request.page_token = page.next_page_token


def with_ssd(channel: grpc.Channel, name: str) -> snapshot_pb2.WhatIfResponse:
    ssd = snapshot_pb2.SupposedDrive(name=name, capacity_bytes=100 << 30, profile="ssd")
    request = snapshot_pb2.WhatIfRequest(suppositions=[snapshot_pb2.Supposition(add_drive=ssd)])
    return snapshot_pb2_grpc.SnapshotServiceStub(channel).WhatIf(request, timeout=TIMEOUT_SECONDS)


def reason(error: grpc.Call) -> str:
    """Returns the word for the cause that programs can rely on."""
    status, info = rpc_status.from_call(error), error_details_pb2.ErrorInfo()
    if status and any(detail.Unpack(info) for detail in status.details):
        return str(info.reason)
    return error.code().name


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("controller", help="HOST:PORT of any controller")
    parser.add_argument("ssd", help="NODE/DRIVE, the name of the supposed SSD")
    parser.add_argument("--tls-dir", type=Path, help="a viewer's certificate folder")
    arguments = parser.parse_args()

    with connect(arguments.controller, arguments.tls_dir) as channel:
        for drive in drives(channel):
            print(f"{drive.name}: {drive.used_slots} of {drive.total_slots} slots")
        answer = with_ssd(channel, arguments.ssd)
    print(f"now: {answer.present_seconds * 1e3:.2f} ms")
    print(f"with {arguments.ssd}: {answer.planned_seconds * 1e3:.2f} ms")
    print(answer.plan.summary)


if __name__ == "__main__":
    try:
        main()
    except grpc.RpcError as error:
        if not isinstance(error, grpc.Call):
            raise
        sys.exit(f"{reason(error)}: {error.details()}")
