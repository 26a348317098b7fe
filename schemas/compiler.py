"""A short numba pipeline for kernels, which are loops over numbers and arrays that allocate and raise nothing.

numba's own spends most of its time on what kernels lack: closures, array expressions and the lifetimes of objects. It
also optimises every function three times, and again inside each caller. Nearly all names here are private to numba.
"""

import operator
from typing import Any

from llvmlite import binding
from numba._dynfunc import make_function
from numba.core import cgutils, codegen, compiler, errors, lowering, typed_passes, typeinfer, types, untyped_passes
from numba.core.compiler_machinery import FunctionPass, PassManager, register_pass
from numba.core.rewrites import static_binop, static_getitem
from numba.core.transforms import canonicalize_cfg

_DATA, _SHAPE, _STRIDES = 4, 5, 6  # the fields of numba's array structure
_RANGES = types.range_state64_type, types.range_iter64_type
_SIGNATURES: dict[Any, Any] = {}


class KernelCompiler(compiler.CompilerBase):
    def define_pipelines(self) -> list[PassManager]:
        manager = PassManager("kernel")
        for each in (
            untyped_passes.TranslateByteCode,
            untyped_passes.FixupArgs,
            _Constants,
            _TypeInference,
            typed_passes.InlineOverloads,
            _Lowering,
            typed_passes.NoPythonBackend,
        ):
            manager.add_pass(each)
        manager.finalize()
        return [manager]


@register_pass(mutates_CFG=True, analysis_only=False)
class _Constants(FunctionPass):
    """Marks constant indices, which tuples need, and constant exponents."""

    _name = "kernel_constants"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        function = state.func_ir
        function.blocks = canonicalize_cfg(function.blocks)
        for kind in static_getitem.RewriteConstGetitems, static_binop.DetectStaticBinops:
            rewrite = kind(state)
            for label, block in function.blocks.items():
                if rewrite.match(function, block, None, None):
                    function.blocks[label] = rewrite.apply()
        return True


class _Inferer(typeinfer.TypeInferer):
    def resolve_call(self, fnty: Any, pos_args: Any, kw_args: Any) -> Any:
        if isinstance(fnty, types.Dispatcher):  # Otherwise a subkernel is compiled for each constant that it is given.
            pos_args = [types.unliteral(kind) for kind in pos_args]
        if not isinstance(fnty, types.Function) or kw_args:
            return super().resolve_call(fnty, pos_args, kw_args)
        if (key := (fnty, *pos_args)) not in _SIGNATURES:
            _SIGNATURES[key] = super().resolve_call(fnty, pos_args, kw_args)
        return _SIGNATURES[key]


@register_pass(mutates_CFG=False, analysis_only=False)
class _TypeInference(FunctionPass):
    """With no SSA form, a variable has one type across branches and loops, as mypy asks too."""

    _name = "kernel_type_inference"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        warnings = errors.WarningsFixer(errors.NumbaWarning)  # type: ignore[attr-defined]
        inferer = _Inferer(state.typingctx, state.func_ir, warnings)
        with state.typingctx.callstack.register(state.targetctx.target, inferer, state.func_id, state.args):
            for index, (name, kind) in enumerate(zip(state.func_ir.arg_names, state.args, strict=True)):
                inferer.seed_argument(name, index, kind)
            inferer.build_constraint()
            inferer.propagate()
            state.typemap, state.return_type, state.calltypes = inferer.unify()
        return True


class _Lower(lowering.Lower):
    """Array elements, arithmetic and `range` loops, in fewer instructions than numba's general forms take."""

    def lower_expr(self, resty: Any, expr: Any) -> Any:
        if expr.op in ("pair_first", "pair_second"):
            return self.builder.extract_value(self.loadvar(expr.value.name), int(expr.op == "pair_second"))
        if expr.op not in ("getiter", "iternext") or self.typeof(expr.value.name) not in _RANGES:
            return super().lower_expr(resty, expr)
        builder, kind = self.builder, self.context.get_value_type(resty)
        first, stop, step = cgutils.unpack_tuple(builder, self.loadvar(expr.value.name), 3)
        if expr.op == "getiter":
            counter = cgutils.alloca_once(builder, first.type)
            builder.store(first, counter)
            return cgutils.make_anonymous_struct(builder, (counter, stop, step, counter), kind)
        value = builder.load(first)
        builder.store(builder.add(value, step, flags=["nsw"]), first)
        below, above = builder.icmp_signed("<", value, stop), builder.icmp_signed(">", value, stop)
        goes_on = builder.select(builder.icmp_signed(">", step, step.type(0)), below, above)
        return cgutils.make_anonymous_struct(builder, (value, goes_on), kind)

    def lower_getitem(self, resty: Any, expr: Any, value: Any, index: Any, signature: Any) -> Any:
        if (address := self._address(value, index)) is None:
            return super().lower_getitem(resty, expr, value, index, signature)
        kind = self.typeof(value.name).dtype
        return self.context.cast(self.builder, self.context.unpack_value(self.builder, kind, address), kind, resty)

    def lower_setitem(self, target_var: Any, index_var: Any, value_var: Any, signature: Any) -> None:
        if (address := self._address(target_var, index_var)) is None:
            super().lower_setitem(target_var, index_var, value_var, signature)
            return
        kind = self.typeof(target_var.name).dtype
        self.context.pack_value(self.builder, kind, self._cast_var(value_var, kind), address)

    def lower_binop(self, resty: Any, expr: Any, op: Any) -> Any:
        signature = self.fndesc.calltypes[expr]
        if op in (operator.pow, operator.ipow) or not all(isinstance(kind, types.Number) for kind in signature.args):
            return super().lower_binop(resty, expr, op)
        operands = [self._cast_var(*each) for each in zip((expr.lhs, expr.rhs), signature.args, strict=True)]
        result = self.context.get_function(op, signature)(self.builder, operands)
        return self.context.cast(self.builder, result, signature.return_type, resty)

    def _address(self, array_var: Any, index_var: Any) -> Any:
        """None unless the index names one element of an array, whose bounds need no check."""
        kind, index_kind, builder = self.typeof(array_var.name), self.typeof(index_var.name), self.builder
        kinds = getattr(index_kind, "types", [index_kind])
        if not isinstance(kind, types.Array) or self.context.enable_boundscheck or len(kinds) != kind.ndim:
            return None
        if not all(isinstance(each, types.Integer) for each in kinds):
            return None
        array, index = self.loadvar(array_var.name), self.loadvar(index_var.name)
        values = cgutils.unpack_tuple(builder, index) if isinstance(index_kind, types.BaseTuple) else [index]
        offset = None
        for axis, (value, each) in enumerate(zip(values, kinds, strict=True)):
            value = self.context.cast(builder, value, each, types.intp)
            size = builder.extract_value(array, [_SHAPE, axis])
            if each.signed:  # A negative index counts from the end.
                value = builder.select(builder.icmp_signed("<", value, value.type(0)), builder.add(value, size), value)
            if kind.layout != "C":
                value = builder.mul(value, builder.extract_value(array, [_STRIDES, axis]), flags=["nsw"])
            elif axis:
                offset = builder.mul(offset, size, flags=["nsw"])
            offset = builder.add(offset, value, flags=["nsw"]) if axis else value
        data = builder.extract_value(array, _DATA)
        if kind.layout != "C":
            return cgutils.pointer_add(builder, data, offset)
        return builder.gep(data, [offset], inbounds=True)


class _KernelLibrary(codegen.JITCodeLibrary):
    """Optimised once, with its subkernels linked in."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        tuning = binding.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_vectorization, tuning.loop_interleaving = True, False  # Most loops run over a few dozen elements.
        builder = binding.create_pass_builder(self._codegen._tm, tuning)
        builder.getModulePassManager().run(self._final_module, builder)


class _SubkernelLibrary(_KernelLibrary):
    """Only ever linked into kernels, so it needs no machine code."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.BaseNativeLowering):
    _name: Any = "kernel_lowering"
    lowering_class = _Lower

    def run_pass(self, state: Any) -> bool:
        is_subkernel = state.flags.no_compile = state.flags.no_cpython_wrapper
        library = _SubkernelLibrary if is_subkernel else _KernelLibrary
        state.library, state.type_annotation = library(state.targetctx.codegen(), state.func_id.func_qualname), None
        state.library.enable_object_caching()
        super().run_pass(state)
        if is_subkernel:
            # numba looks a function up by its entry point, which here is never called.
            entry_point = make_function(state.func_id.module, "", "", 0, state.cr.env, ())
            state.cr = state.cr._replace(cfunc=entry_point)
            state.targetctx.insert_user_function(state.cr.cfunc, state.cr.fndesc, [state.library])
        return True
