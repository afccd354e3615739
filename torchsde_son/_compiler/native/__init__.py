"""Machine code: a language for kernels, its compiler, and the one gate that launches them.

| to write a program | `signature`, `arguments`, `language`, `elementary`, `tiles` |
| to make one of a graph | `emitter`, `march` |
| to compile it | `loading`, `build`, `cache` |
| to launch it | `gate`, `layout`, `joining`, `launch_march` |

llvmlite is imported only when a kernel is first needed, so the package imports nothing that writes
or builds a program until then.
"""
