# shellcheck shell=bash
# Sets the environment for `cargo --target aarch64-unknown-linux-gnu` on an x86 Debian or Ubuntu machine, with
# qemu-user to run the result. Source it from the project's root.
# shellcheck source=tests/rigs/debian.sh
. tests/rigs/debian.sh

need_packages qemu-user gcc-aarch64-linux-gnu libc6-dev-arm64-cross
if [ ! -d "$(rustc --print target-libdir --target aarch64-unknown-linux-gnu)" ]; then
    # Without `rustup target add aarch64-unknown-linux-gnu`, Debian's own compiler has that standard library.
    toolchain=$rigs/rust
    if [ ! -e "$toolchain/.complete" ]; then
        unpack "$toolchain" rustc-web
        mapfile -t private < <(both_architectures "$toolchain/apt")
        extract "$toolchain" "${private[@]}" libstd-rust-web-dev:arm64
        touch "$toolchain/.complete"
    fi
    export RUSTC=$toolchain/usr/bin/rustc RUSTDOC=$toolchain/usr/bin/rustdoc
    export LD_LIBRARY_PATH=$toolchain/usr/lib/x86_64-linux-gnu
fi
# Another compiler must not share the host's build folder, or each would rebuild what the other built.
export CARGO_TARGET_DIR=$PWD/target/cross
export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER=aarch64-linux-gnu-gcc
export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUNNER="qemu-aarch64 -cpu cortex-a76 -L /usr/aarch64-linux-gnu"
export BINDGEN_EXTRA_CLANG_ARGS_aarch64_unknown_linux_gnu=--sysroot=/usr/aarch64-linux-gnu
