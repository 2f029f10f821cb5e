# A tag such as v0.1.0 publishes the image, the chart and the binaries.
name: release
on:
  push: {tags: ["v*"]}
permissions: {contents: read}
jobs:
  test:
    uses: ./.github/workflows/test.yaml

  build:
    needs: test
    strategy:
      matrix:
        include:
          - {runner: ubuntu-24.04, arch: amd64}
          - {runner: ubuntu-24.04-arm, arch: arm64}
    runs-on: ${{ matrix.runner }}
    permissions: {contents: read, packages: write}
    env: {ARCH: "${{ matrix.arch }}"}
    steps:
      - uses: actions/checkout@v4
      - uses: docker/login-action@v3
        with: {registry: ghcr.io, username: "${{ github.actor }}", password: "${{ github.token }}"}
      - name: Build the image, and take the binary from it
        run: |
          version=${GITHUB_REF_NAME#v}
          image=ghcr.io/${GITHUB_REPOSITORY,,}:$version-$ARCH
          docker build --tag "$image" .
          docker cp "$(docker create "$image"):/usr/local/bin/dunlin" dunlin
          test "$(./dunlin --version)" = "dunlin $version"
          docker push "$image"
          ln -s dunlin kubectl-dunlin
          tar -czf "dunlin-$version-linux-$ARCH.tar.gz" dunlin kubectl-dunlin LICENSE
      - uses: actions/upload-artifact@v4
        with: {name: "${{ matrix.arch }}", path: dunlin-*.tar.gz}

  publish:
    needs: build
    runs-on: ubuntu-24.04
    permissions: {contents: write, packages: write}
    env: {GH_TOKEN: "${{ github.token }}"}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/download-artifact@v4
        with: {path: dist, merge-multiple: true}
      - uses: azure/setup-helm@v4
      - uses: docker/login-action@v3
        with: {registry: ghcr.io, username: "${{ github.actor }}", password: "${{ github.token }}"}
      - name: Publish
        run: |
          version=${GITHUB_REF_NAME#v}
          image=ghcr.io/${GITHUB_REPOSITORY,,}
          docker buildx imagetools create --tag "$image:$version" "$image:$version-amd64" "$image:$version-arm64"
          sed -i "s|^  repository: dunlin$|  repository: $image|" charts/dunlin/values.yaml
          helm package charts/dunlin --version "$version" --app-version "$version" --destination dist
          helm push "dist/dunlin-$version.tgz" "oci://$image/charts"
          (cd dist && sha256sum -- * >../SHA256SUMS)
          gh release create "$GITHUB_REF_NAME" --verify-tag --generate-notes dist/* SHA256SUMS
