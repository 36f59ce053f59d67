# An image for the tests. The build context is its whole file system: programs, and the libraries that they load.
FROM scratch
COPY . /
ENV PATH=/
USER 65532:65532
