"""The engine that the solvers run on, against dense matrices."""

import numpy as np
import pytest

import trring as tr
from support import eager, error, gaussian, host
from trring._sweeps.engine import Engine

SHAPE = 3, 2, 4, 3


def train(on, columns, ranks, seed):
    forms = zip(ranks, SHAPE, columns, (*ranks[1:], 1), strict=True)
    return [on.array(gaussian(form, "complex128", seed + k)) for k, form in enumerate(forms)]


def matrix(cores):
    return host(tr.RingOperator(cores).full())


def canonical(on, **options):
    operator, cores = train(on, SHAPE, (1, 2, 3, 2), 0), train(on, [1] * 4, (1, 3, 4, 2), 9)
    (engine := Engine(operator, cores, **options)).orthogonalize()
    return engine, matrix(operator), matrix(cores)


def step(engine, k):
    unfolding = engine.unfolding(engine.cores[k])
    basis, bond = tr.backends.get(unfolding).qr(unfolding)
    engine.step(k, basis)
    return bond


@eager
@pytest.mark.parametrize("sites", [0, 1, 2])
def test_every_local_operator_gives_the_dense_mean(on, sites):
    engine, operator, x = canonical(on)
    xp, mean = on.backend.xp, np.vdot(x, operator @ x)
    for _ in range(2):
        for k in range(len(SHAPE) - 1):
            first, second = engine.cores[k : k + 2]
            pair = xp.reshape(
                xp.tensordot(first, second, axes=1), (first.shape[0], -1, 1, second.shape[3])
            )
            local = engine.local(k, sites) if sites else None
            centre = [step(engine, k)[:, None, None, :], first, pair][sites]
            image = (local or engine.local(k + 1, 0)).apply(centre)
            assert np.vdot(host(centre), host(image)) == pytest.approx(mean, rel=1e-12)
        engine.turn()
        assert error(matrix(engine.train()), x) < 1e-13


@eager
def test_the_overlap_with_a_target_follows_the_centre(on):
    engine, _, x = canonical(on, target=(target := train(on, [1] * 4, (1, 2, 2, 2), 5)))

    def overlap(k):
        projected = host(engine.projected_target(k)) @ host(engine.overlaps[k + 1]).T
        assert np.vdot(host(engine.cores[k]), projected) == pytest.approx(
            np.vdot(x, matrix(target))
        )

    engine.orthogonalize(overlap)
    engine.orthogonalize(overlap)


@eager
def test_the_columns_of_several_vectors_move_with_the_centre(on):
    cores = train(on, (2, 1, 1, 1), (1, 3, 4, 2), 9)
    engine = Engine(train(on, SHAPE, (1, 2, 3, 2), 0), cores, moves_columns=True)
    engine.orthogonalize()
    assert [core.shape[2] for core in engine.train()] == [1, 1, 1, 2]
    assert error(matrix(engine.train()), matrix(cores)) < 1e-13
