"""PyTorch's derivatives, batches, and SciPy's operator."""

import subprocess
import sys

import numpy as np
import pytest
from reference import DenseProblem, assert_close, chord_matrix
from scipy.sparse.linalg import lsqr
from test_transmission import DenseScan

import gpurecon as gr

GRID, TOF = gr.ImageGrid((4, 3, 2), (9, 11, 8), (1, -2, 0)), gr.TimeOfFlight(3, 20, 150)
MU = np.linspace(0.05, 0.2, 24).reshape(GRID.shape)
ENDS = np.random.default_rng(0).uniform(-30, 30, (2, 20, 3)) * [1, 1, 0.2]
MODELS = {
    "ring": (gr.RingGeometry(crystals=8, radius=45, ring_positions=[-4, 4], bins=3, tof=TOF), {}),
    "spect": (gr.ParallelGeometry([7, 100, 220], 5, 9.0, 2, radius=50), dict(collimator=gr.Collimator(0.1, 3))),
    "events": (gr.RayGeometry(*ENDS, tof=TOF, tof_bins=np.arange(20) % 3), {}),
}
FLOAT32 = dict(eps=1e-2, atol=1e-3, rtol=1e-3)


def projector(name, backend=None):
    return gr.Projector(MODELS[name][0], GRID, attenuation=MU, backend=backend, **MODELS[name][1])


def noise(*shape):
    return np.random.default_rng(0).uniform(0.5, 1.5, shape)


@pytest.mark.parametrize("name", MODELS)
def test_both_ways_pass_gradcheck_twice(torch, name):
    A = projector(name)
    for way, shape in (A.forward, (2, *GRID.shape)), (lambda y: A.back(y, [2, 0]), (2, *A.geometry.shape[1:])):
        given = torch.tensor(noise(*shape), requires_grad=True)
        assert torch.autograd.gradcheck(way, given, check_forward_ad=True, **FLOAT32)
        assert torch.autograd.gradgradcheck(lambda own, way=way: way(own) ** 2 / 1e3, given, fast_mode=True, **FLOAT32)


@pytest.mark.parametrize("name", MODELS)
def test_a_batch_is_its_items(backend, name):
    A = projector(name, backend)
    for way, shape in (A.forward, GRID.shape), (A.back, A.geometry.shape):
        batch = noise(2, 3, *shape)
        assert_close(way(batch), [[way(item) for item in row] for row in batch], 1e-6)
        assert way(batch[:0]).shape[:2] == (0, 3)


def test_tensors_keep_their_kind_and_work_with_torch_func(torch, backend):
    A, x = projector("ring", backend), torch.tensor(noise(3, *GRID.shape))
    assert [A.forward(x.to(own)).dtype for own in (torch.float64, torch.bfloat16, torch.int32)] == [
        torch.float64,
        torch.float32,
        torch.float32,
    ]
    assert_close(torch.func.vmap(A.forward, 3)(x.movedim(0, 3)), A.forward(x.numpy()), 1e-6)
    gradient = torch.func.grad(lambda own: A.forward(own).sum())(x[0])
    assert_close(gradient, A.back(np.ones(A.geometry.shape)), 1e-6)


def test_a_float32_tensor_is_read_where_it_is(torch, monkeypatch):
    A, x, addresses = projector("spect", "cpu"), torch.ones(GRID.shape, requires_grad=True), []

    def note(sinogram, image, views):
        addresses.extend([image.ctypes.data, sinogram.ctypes.data])

    monkeypatch.setattr(A.system.tracer, "forward", note)
    assert [x.data_ptr(), A.forward(x).data_ptr()] == addresses


def events_of(dense):
    start, end = (np.repeat(ends.reshape(-1, 3), dense.y, axis=0) for ends in dense.geometry.endpoints())
    each = [np.repeat(own.ravel(), dense.y) for own in (dense.factors, dense.background)]
    rays = gr.Projector(gr.RayGeometry(start, end), dense.grid)
    return gr.ListModeProblem(rays, dense.image(dense.s), *each, dense.prior)


@pytest.mark.parametrize(
    "prior",
    [
        None,
        gr.QuadraticPrior(20.0, kappa=noise(7, 6, 3)),
        gr.LogCoshPrior(15, 0.8, 26),
        gr.RelativeDifferencePrior(40.0, epsilon=0.1),
        gr.TotalVariationPrior(9, 0.4, anatomy=noise(7, 6, 3)),
    ],
)
@pytest.mark.parametrize("events", [False, True])
def test_the_objective_s_derivatives_are_the_dense_ones(torch, prior, events):
    dense = DenseProblem(prior, level=0.3)
    problem, (x, v) = events_of(dense) if events else dense.ours(), noise(2, 2, len(dense.start))
    image = torch.tensor(x.reshape(2, *dense.grid.shape), requires_grad=True)
    values = problem.objective(image)
    (gradient,) = torch.autograd.grad(values.sum(), image, create_graph=True)
    (product,) = torch.autograd.grad(gradient, image, torch.tensor(v - 1).reshape(image.shape))
    for at in range(2):
        assert values[at].item() + events * dense.r.sum() == pytest.approx(dense.objective(x[at]), rel=1e-5)
        assert_close(gradient[at].detach().ravel(), dense.gradient(x[at]), 1e-5)
        ahead, behind = (dense.gradient(x[at] + step * (v[at] - 1)) for step in (1e-6, -1e-6))
        assert_close(product[at].ravel(), (ahead - behind) / 2e-6, 1e-4)


def test_the_transmission_objective_s_derivatives(torch):
    scan, (x, v) = DenseScan(), 0.2 * noise(2, 6, 5, 2) - 0.17
    _, product = torch.autograd.functional.vhp(scan.ours().objective, torch.tensor(x), torch.tensor(v))
    ahead, here, behind = (scan.objective(x + step * v) for step in (1e-4, 0, -1e-4))
    assert np.vdot(scan.ours().gradient(x), v) == pytest.approx((ahead - behind) / 2e-4, rel=1e-4)
    assert np.vdot(product.numpy(), v) == pytest.approx((ahead - 2 * here + behind) / 1e-8, rel=1e-3)


def test_lsqr_solves_with_the_operator():
    dense = DenseProblem()
    operator, matrix = dense.ours().projector.as_linear_operator(), chord_matrix(dense.geometry, dense.grid)
    expected = np.linalg.solve(matrix.T @ matrix + 4 * np.eye(matrix.shape[1]), matrix.T @ dense.y)
    assert_close(lsqr(operator, dense.y, damp=2, atol=1e-8, btol=1e-8)[0], expected, 1e-4)
    assert_close(operator.T @ np.eye(len(matrix), 2), matrix[:2].T, 1e-5)


def test_work_goes_to_a_foreign_stream_in_order_and_with_no_wait(machine):
    A = projector("ring", "cuda")
    card, stream, x = A.system.backend, machine.cupy.cuda.Stream(non_blocking=True), noise(*GRID.shape)
    image, usual = card.upload(x, np.float32), machine.stream
    before = usual._clock[usual]
    with card.on_stream(stream.ptr):
        sinogram = A.forward(image)
    assert usual._clock[usual] == before and not stream.done
    assert_close(sinogram.get(), projector("ring", "numpy").forward(x), 1e-5)


def test_torch_is_not_imported_unasked():
    script = """import sys, numpy as np, gpurecon as gr
A = gr.Projector(gr.ParallelGeometry([0, 90], 3, 1.0), gr.ImageGrid((3, 3, 1), 1))
gr.EmissionProblem(A, A.forward(np.ones((3, 3, 1)))).gradient(np.ones((2, 3, 3, 1)))
assert "torch" not in sys.modules"""
    subprocess.run([sys.executable, "-c", script], check=True)
