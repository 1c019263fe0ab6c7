"""Stores a PyTorch tensor from GPU memory and reads it back there. Run it as: gpu.py [ADDRESS]."""

import contextlib
import sys
import tempfile

import torch  # type: ignore[import-not-found, unused-ignore]

import mcas


def round_trip(client: mcas.Client) -> None:
    """Move a tensor out and in again, and say which way it went."""
    pool = client.create_pool("gpu-example", size=32 << 20)
    weights = torch.randn(1024, 1024, device="cuda")
    pool.put_tensor("weights", weights)  # It waits for the kernel that makes the numbers.

    out = torch.zeros_like(weights)
    # Optional: it saves each call some work. With require_direct=True, it insists on RDMA.
    with client.register_direct_memory(out) as registration:
        pool.get_tensor("weights", out=out)
        if not torch.equal(out, weights):
            sys.exit("error: the tensor came back changed")
        print(f"The tensor came back over {client.transport}, by the route {registration.route!r}.")


def main() -> None:
    """Use the server at the given address, or else start one."""
    if not torch.cuda.is_available():
        sys.exit("error: PyTorch finds no CUDA GPU")
    with contextlib.ExitStack() as stack:
        if len(sys.argv) > 1:
            address = sys.argv[1]
        else:
            folder = stack.enter_context(tempfile.TemporaryDirectory())
            address = stack.enter_context(mcas.Server(folder)).address
        round_trip(stack.enter_context(mcas.connect(address)))


if __name__ == "__main__":
    main()
