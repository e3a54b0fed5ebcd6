"""The same form, written so that Firedrake's patch and p-multigrid preconditioners can assemble it anew."""

from functools import cache

import firedrake as fd
import ufl
from FIAT import ufc_simplex
from finat.quadrature import make_quadrature

from firecardiac.geometry.domain import Domain


def rediscretisable(form: ufl.Form, domain: Domain) -> ufl.Form:
    """An equal form, whose cell integrals name their rule and whose surface integrals name no tags.

    `PMGPC` changes a quadrature degree, but the fibres are known at the points of one rule only. `PatchPC`
    takes only integrals over the whole boundary.
    """

    @cache
    def indicator(tags: tuple[int, ...]) -> fd.Function:
        function = fd.Function(fd.FunctionSpace(domain.mesh, "HDiv Trace", 0))
        for tag in tags:
            function.dat.data_with_halos[function.function_space().boundary_nodes(tag)] = 1
        return function

    integrals = []
    for integral in form.integrals():
        metadata = integral.metadata()
        tags = integral.subdomain_id()
        if integral.integral_type() == "cell":
            rule = make_quadrature(ufc_simplex(domain.dimension), metadata["quadrature_degree"])
            rule.ufl_signature = f"default rule of degree {metadata['quadrature_degree']}"
            integral = integral.reconstruct(metadata=metadata | {"quadrature_rule": rule})
        elif tags != "everywhere":
            integrand = indicator(tags if isinstance(tags, tuple) else (tags,)) * integral.integrand()
            integral = integral.reconstruct(integrand, subdomain_id="everywhere")
        integrals.append(integral)
    return ufl.Form(integrals)
