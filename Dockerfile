FROM python:3.13-slim AS build
COPY . /source
RUN python -m venv /opt/pacewise \
 && /opt/pacewise/bin/pip install --no-cache-dir --constraint /source/constraints.txt /source

FROM python:3.13-slim
# A named account, since creating the embedded database needs an entry in /etc/passwd.
RUN useradd --uid 10001 --user-group --home-dir /var/lib/pacewise --shell /usr/sbin/nologin pacewise \
 && install -d -o pacewise -g pacewise -m 0700 /var/lib/pacewise
COPY --from=build /opt/pacewise /opt/pacewise
ENV PATH=/opt/pacewise/bin:$PATH
ENV PACEWISE_HOME=/var/lib/pacewise
USER 10001:10001
WORKDIR /var/lib/pacewise
VOLUME /var/lib/pacewise
EXPOSE 8750
HEALTHCHECK --start-period=60s CMD ["python", "-c", "import urllib.request as r; r.build_opener(r.ProxyHandler({})).open('http://127.0.0.1:8750/api/health')"]
ENTRYPOINT ["pacewise"]
CMD ["up", "--host", "0.0.0.0", "--port", "8750"]
