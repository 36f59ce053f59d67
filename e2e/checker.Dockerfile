# The tests' client. The build context is a folder with its static binary.
FROM scratch
COPY ringcache-checker /
USER 65532:65532
CMD ["/ringcache-checker"]
