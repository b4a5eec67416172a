"""Joining the other processes of a job."""

import ipaddress
import os
import socket
import warnings
from typing import NamedTuple

import jax

from prsmoother_jax.errors import InputError, TrustWarning


class Job(NamedTuple):
    """This process's place among the others. JAX calls each process a host."""

    coordinator: str
    hosts: int
    host_id: int
    gpus: list[int] | None  # Of those that it can see. None takes them all.

    def __str__(self) -> str:
        gpus = "every GPU that it sees"
        if self.gpus is not None:
            gpus = f"only GPU {', '.join(map(str, self.gpus))} of its node"
        return f"host {self.host_id} of {self.hosts} joins {self.coordinator}, and takes {gpus}"


def find_job(coordinator: str | None, hosts: int | None, host_id: int | None) -> Job:
    """Complete what the user gave from the variables that the cluster sets."""
    # JAX has no public way to name the coordinator before it listens on every interface for it.
    from jax._src.clusters import ClusterEnv

    coordinator = coordinator or os.environ.get("JAX_COORDINATOR_ADDRESS")
    try:
        coordinator, hosts, host_id, one_gpu = ClusterEnv.auto_detect_unset_distributed_params(
            coordinator, hosts, host_id, None, None, 300
        )
        gpus = _own_gpus(one_gpu[0] if one_gpu else None)
    except (ValueError, RuntimeError) as error:
        raise InputError(f"cannot read the cluster's environment variables: {error}") from error
    if coordinator is None or hosts is None or host_id is None:
        raise InputError(
            "--distributed found no cluster job. Start the command with Slurm's srun, or pass "
            "--coordinator=HOST:PORT --hosts=N --host-id=I. One machine needs neither"
        )
    if not 0 <= host_id < hosts:
        raise InputError(f"there is no host {host_id} among {hosts}, which are numbered from 0")
    _split(coordinator)
    return Job(coordinator, hosts, host_id, gpus)


def _own_gpus(rank: int | None) -> list[int] | None:
    """Share a node's GPUs among its tasks. JAX gives each one GPU, and leaves the rest idle."""
    variables = os.environ
    if chosen := variables.get("JAX_LOCAL_DEVICE_IDS"):
        return [int(number) for number in chosen.split(",")]
    if rank is None or "SLURM_GPUS_PER_TASK" in variables:  # Slurm then hides the others' GPUs.
        return None
    if "OMPI_COMM_WORLD_LOCAL_SIZE" in variables:
        tasks = int(variables["OMPI_COMM_WORLD_LOCAL_SIZE"])
    elif "SLURM_NTASKS" in variables:
        tasks = max(-(-int(variables["SLURM_NTASKS"]) // _nodes()), rank + 1)
    else:
        return [rank]
    visible = variables.get("CUDA_VISIBLE_DEVICES") or variables.get("ROCR_VISIBLE_DEVICES")
    count = len(visible.split(",")) if visible else 0
    if tasks == 1 or count == 1:
        return None
    share = max(1, count // tasks)
    return list(range(rank * share, (rank + 1) * share))


def _nodes() -> int:
    return max(1, int(os.environ.get("SLURM_STEP_NUM_NODES", 1)))


def _split(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 2**16):
        raise InputError(f"the coordinator's address must be HOST:PORT, not {address!r}")
    return host.strip("[]"), int(port)


def join(job: Job) -> None:
    """Wait for the other hosts. Host 0 listens on the coordinator's address, and on no other."""
    address = os.environ.get("JAX_COORDINATOR_BIND_ADDRESS") or job.coordinator
    if job.host_id == 0:
        _check_can_listen(address)
    jax.distributed.initialize(
        coordinator_address=job.coordinator,
        num_processes=job.hosts,
        process_id=job.host_id,
        local_device_ids=job.gpus,
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
    )


def _check_can_listen(address: str) -> None:
    """XLA answers an address that is taken, or that is not this machine's, with a crash."""
    try:
        family, *_, place = socket.getaddrinfo(*_split(address), type=socket.SOCK_STREAM)[0]
        with socket.create_server(place, family=family) as probe:
            local = ipaddress.ip_address(probe.getsockname()[0]).is_loopback
    except OSError as error:
        raise InputError(f"host 0 cannot listen on {address}: {error.strerror}") from error
    if local and _nodes() > 1:
        warnings.warn(
            f"{address} is a loopback address here, which the other nodes cannot reach; set "
            "JAX_COORDINATOR_BIND_ADDRESS to this node's address on the cluster's network",
            TrustWarning,
            stacklevel=3,
        )
