"""Machine code: a language for kernels, its compiler, and the one gate that launches them.

- A program is written with `signature`, `arguments`, `language`, `elementary` and `tiles`.
- A graph becomes an `outline` and a `table`, through `schedule`, `storage` and `offsets`.
- An outline becomes code through `emitter` and `memory`, for `inline`, and for `march`, which takes
  the steps of a `routine`.
- `loading` compiles a program, with `build`, `processor` and `cache`.
- `gate` launches it, with `layout`. `joining` and `launch_march` give its results a gradient.

llvmlite is imported only when a kernel is first needed, so the package imports nothing that writes
or builds a program until then.
"""
